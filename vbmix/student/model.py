"""`StudentMixture`: its settings, wired to the shared loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.data import Data
from vbmix.core.loop import Run
from vbmix.core.model import Info, Model
from vbmix.core.pytree import added, is_concrete, static
from vbmix.core.search import Budget
from vbmix.core.types import HostOrDevice, Key, Scalar
from vbmix.student import cellwise, moves
from vbmix.student.covariance import STRUCTURES, Structure
from vbmix.student.estep import e_step
from vbmix.student.expectations import Expectations, expectations
from vbmix.student.mstep import m_step
from vbmix.student.prior import Prior, component_price, least_variance, n_informative, resolve_prior
from vbmix.student.result import StudentFit
from vbmix.student.shape import SHAPE_METHODS
from vbmix.student.starts import first_state, starter
from vbmix.student.state import Posterior, Statistics, StudentState
from vbmix.student.strays import stray_rows
from vbmix.student.survey import survey
from vbmix.student.tails import TAILS

_STRAY_PRICE = 1e3  # nats a row: more than a component of its own could gain it


class StudentMixture(Model[StudentState, Data, Statistics, StudentFit]):
    """A variational Bayesian mixture of Student-t distributions that marginalises missing cells.

    Attributes:
        n_components: K. Components that the data do not need empty themselves.
        tails: "joint" or "independent" put that prior on the gamma's shape and rate; "point"
            maximises each df; "fixed" uses `df`; "gaussian" has no latent scale.
        shape_method: how the shape α is integrated: "importance", "laplace" or "quadrature".
        covariance: "full", "tied", "diag" or "spherical".
        background: whether a flat component takes scattered outliers; "auto" lets the bound say.
        prior: a `Prior`; fields left None follow the data.
        df: the degrees of freedom for `tails="fixed"`.
        prune: treat `n_components` as an upper limit, and search for the number of clusters.
        learn_prior: learn the prior's scale and mean precision, which pools the covariances.
            If False they are fixed, as in the papers.
        starts: "robust", or "random" for the start of the radar paper.
        components_per_class: component k serves label k // components_per_class. Classes that no
            row is labelled with are free for unlabelled rows to form.
        cells: flag the cells that do not fit the rest of their row, and fit and predict as if they
            were missing. The rate of such cells is learned.
    """

    n_components: int = static()
    _: dataclasses.KW_ONLY
    tails: str = static(default="joint")
    shape_method: str = static(default="importance")
    covariance: str = static(default="full")
    background: bool | str = static(default="auto")
    prior: Prior = Prior()
    df: float | Array | None = None
    prune: bool = static(default=False)
    learn_prior: bool = static(default=True)
    starts: str = static(default="robust")
    components_per_class: int = static(default=1)
    cells: bool = added(2, default=False, static=True)

    fit_type: ClassVar = StudentFit
    default_n_init: ClassVar[int] = 10
    takes_categories: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.check_count("n_components", self.n_components)
        checks.check_count("components_per_class", self.components_per_class)
        for name, choices in {
            "tails": TAILS,
            "shape_method": SHAPE_METHODS,
            "covariance": STRUCTURES,
            "background": ("auto", True, False),
            "prune": (True, False),
            "cells": (True, False),
            "learn_prior": (True, False),
            "starts": ("robust", "random"),
        }.items():
            checks.check_choice(name, getattr(self, name), choices)
        if self.n_components % self.components_per_class:
            raise ValueError(
                f"n_components ({self.n_components}) must be a multiple of components_per_class "
                f"({self.components_per_class})."
            )
        if (self.df is None) == (self.tails == "fixed"):
            raise ValueError("Give df together with tails='fixed', and with no other tails.")
        if self.df is not None:
            checks.check_positive("df", self.df)
            if np.ndim(self.df):
                raise ValueError(f"df must be one number, not shape {np.shape(self.df)}.")
            object.__setattr__(self, "df", float(self.df) if is_concrete(self.df) else self.df)
        if self.prior is None:
            object.__setattr__(self, "prior", Prior())
        if not isinstance(self.prior, Prior):
            raise TypeError(f"prior must be a vbmix.Prior, not {self.prior!r}.")
        self.prior.check_proper(self.tails)

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.covariance]

    @property
    def n_classes(self) -> int:
        return self.n_components // self.components_per_class

    def admits(self, labels: Array) -> Array:
        """(K, rows) whether a component may take a row with this label."""
        classes = np.arange(self.n_components, dtype=np.int32) // self.components_per_class
        return (labels < 0)[None] | (classes[:, None] == labels[None])

    def check(self, data: Data) -> None:
        super().check(data)
        self.prior.check_against(data.n_columns, self.structure.order(data.n_columns))
        if self.cells and data.mesh is not None:
            raise ValueError("cells=True needs the rows on one device: use vbmix.prepare.")
        if data.labels is not None and is_concrete(data.labels):
            labels: HostOrDevice = data.labels if data.mesh else np.asarray(data.labels)
            with jax.ensure_compile_time_eval():
                needed = int(labels.max()) + 1
            if needed > self.n_classes:
                raise ValueError(
                    f"labels go up to {needed - 1}, which takes n_components of at least "
                    f"{needed * self.components_per_class}, not {self.n_components}."
                )

    @property
    def learns_scale(self) -> bool:
        """Whether the prior's scale follows the clusters."""
        return self.learn_prior and self.prior.scale is None

    def check_differentiable(self) -> None:
        if self.cells:
            raise TypeError(
                "A fit with cells=True has no gradient, since its flags jump. Blank the cells that "
                "fit.suspects(x) marks, and differentiate a fit with cells=False."
            )

    def suited_to(self, table: Data | StudentState) -> "StudentMixture":
        """This model; or, for a table of categories alone, one with no tails and no matrices."""
        if not table.levels or 0 in table.levels:
            return self
        prior = Prior(concentration=self.prior.concentration)
        return self.replace(tails="gaussian", df=None, covariance="diag", prior=prior)

    def start(self, key: Key, data: Data, number: Array) -> StudentState:
        return first_state(self.suited_to(data), key, data, survey(self, data), number)

    def starter(self, key: Key, sample: Data) -> Callable[[np.int32 | Array], StudentState]:
        if type(self).start is not StudentMixture.start:  # a subclass has starts of its own
            return super().starter(key, sample)
        return starter(self, key, sample)

    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> StudentState:
        one_each = self.replace(components_per_class=1)
        state = one_each.start(key, data.replace(labels=labels), jnp.zeros((), jnp.int32))
        return state.replace(posterior=state.posterior.replace(mean=means))

    def restart(self, key: Key, data: Data, state: StudentState) -> StudentState:
        model = self.suited_to(data)
        blur = least_variance(state.frame, data, model.learns_scale)
        prior = resolve_prior(model, state.frame, blur, data.levels, key)
        background = state.active[-1] if self.background == "auto" else self.background
        return state.replace(
            prior=prior, active=state.active.at[-1].set(background), cell_rate=None
        )

    def statistics(self, state: StudentState, data: Data) -> Statistics:
        state.frame.assert_columns(data.n_columns)
        model = self.suited_to(state)
        return e_step(model, state, expectations(model, state), data)

    def update(self, state: StudentState, statistics: Statistics) -> tuple[StudentState, Info]:
        chex.assert_equal_shape([statistics.first, state.posterior.mean])
        model = self.suited_to(state)
        return model._update(state, expectations(model, state), statistics)

    def advance(self, state: StudentState, data: Data) -> tuple[StudentState, Info]:
        state.frame.assert_columns(data.n_columns)
        model = self.suited_to(state)
        expected = expectations(model, state)
        return model._update(state, expected, e_step(model, state, expected, data))

    def _update(
        self, state: StudentState, expected: Expectations, statistics: Statistics
    ) -> tuple[StudentState, Info]:
        posterior = m_step(self, state, expected, statistics)
        return state.replace(posterior=posterior), Info(statistics.log_evidence - expected.kl)

    def coordinates(self, state: StudentState) -> Posterior:
        return state.posterior

    def at_coordinates(self, state: StudentState, coordinates: Posterior) -> StudentState:
        return state.replace(posterior=coordinates)

    def improve(
        self, key: Key, data: Data, run: Run[StudentState], tol: Scalar, budget: Budget
    ) -> Run[StudentState]:
        if not self.cells or data.n_columns < 2:
            return run
        return cellwise.fit_cells(self, key, data, run, tol, budget)

    def as_of_version(self, state: StudentState, version: int) -> StudentState:
        column_gaps = state.column_gaps if version >= 3 else None
        return state.replace(wide_background=version >= 2, column_gaps=column_gaps)

    def credit(self, state: StudentState) -> Scalar:
        if not state.shuns_strays:
            return self._credit_for_clusters(state)
        strays: HostOrDevice = stray_rows(self, state)
        strays = np.asarray(strays) if is_concrete(strays) else strays
        return self._credit_for_clusters(state) - _STRAY_PRICE * strays

    def most_credit(self, state: StudentState) -> float:
        return self._credit_for_one(state) * self.n_components

    def _credit_for_clusters(self, state: StudentState) -> Scalar:
        least = math.log(2 * len(state.prior.mean) + 3)
        sizeable = (state.posterior.log_concentration[:-1] > least) & state.active[:-1]
        return self._credit_for_one(state) * sizeable.sum()

    def _credit_for_one(self, state: StudentState) -> float:
        """Someone who names K expects K clusters, so each one kept earns what pruning charges."""
        if self.prune or not self.learn_prior or self.prior.concentration is not None:
            return 0
        return component_price(n_informative(len(state.prior.mean), state.levels))

    def move_budget(self) -> tuple[int, int]:
        patience = len(moves.schedule(self)) if self.starts == "robust" else 0
        return (2 * patience + 2 * self.n_components if patience else 0), patience

    def move(self, key: Key, state: StudentState, data: Data, attempt: Array) -> StudentState:
        return moves.propose(
            self.suited_to(state), key, state, attempt, labelled=data.labels is not None
        )
