"""The settings of a Student mixture, and the prior that they give for a table.

They are all that the updates, starts and predictions know of the model.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.codes import Levels
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import Data
from vbmix.core.pytree import Record, added, is_concrete, static
from vbmix.core.types import Key, Numbers
from vbmix.student.covariance import STRUCTURES, Structure
from vbmix.student.prior import Prior, WorkingPrior, n_informative, sparsity_penalty
from vbmix.student.shape import SHAPE_METHODS, integration_nodes
from vbmix.student.state import StudentState
from vbmix.student.tails import TAILS, TailPrior

DEFAULT_FACTORS, MOST_COLUMNS = 8, 20_000


class Settings(Record):
    """`StudentMixture` describes the fields."""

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
    n_factors: int | None = added(4, static=True)
    n_active: int | Array | None = added(5)

    def __post_init__(self) -> None:
        checks.check_count("n_components", self.n_components)
        checks.check_count("components_per_class", self.components_per_class)
        object.__setattr__(self, "n_active", checks.as_n_active(self.n_active, self.n_components))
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
        if self.n_factors is not None:
            checks.check_count("n_factors", self.n_factors)
            if self.covariance != "factor":
                raise ValueError("Give n_factors together with covariance='factor'.")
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
        """The matrix operations for this kind of `covariance`."""
        return STRUCTURES[self.covariance]

    @property
    def rank(self) -> int:
        """q, the most factors that a component has; 0 unless the covariance is "factor"."""
        return (self.n_factors or DEFAULT_FACTORS) * (self.covariance == "factor")

    @property
    def n_classes(self) -> int:
        """The number of classes: `n_components` over `components_per_class`."""
        return self.n_components // self.components_per_class

    @property
    def n_usable(self) -> int | Array:
        """The most components that may take rows."""
        return self.n_components if self.n_active is None else self.n_active

    def spare(self, active: Array) -> Array:
        """(K,) the components that are not `active`, but that `n_active` leaves room for."""
        if self.n_active is None:
            return ~active
        return ~active & (jnp.cumsum(~active) <= self.n_active - active.sum())

    def admits(self, labels: Array) -> Array:
        """(K, rows) whether a component may take a row with this label."""
        classes = np.arange(self.n_components, dtype=np.int32) // self.components_per_class
        return (labels < 0)[None] | (classes[:, None] == labels[None])

    @property
    def learns_scale(self) -> bool:
        """Whether the prior's scale follows the clusters."""
        return self.learn_prior and self.prior.scale is None

    def suited_to(self, table: Data | StudentState) -> Self:
        """This model; or, for a table of categories alone, one with no tails and no matrices."""
        if not table.levels or 0 in table.levels:
            return self
        prior = Prior(concentration=self.prior.concentration)
        return self.replace(
            tails="gaussian", df=None, covariance="diag", n_factors=None, prior=prior
        )


def check_width(n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"{n_columns} columns are over the limit of {MOST_COLUMNS:,}. Choose fewer."
        )


def resolve_prior(
    model: Settings, frame: Frame, variance_floor: Array, levels: Levels, key: Key
) -> WorkingPrior:
    """Fill in the defaults of `model.prior` for the table that `frame` describes."""
    given, structure, dtype = model.prior, model.structure, frame.spread.dtype
    n_columns, learn_scale = len(frame.spread), model.learns_scale

    def value(field: Numbers | None, default: Numbers) -> Array:
        return jnp.asarray(default if field is None else field, dtype)

    def per_column(field: Numbers) -> Array:
        return jnp.broadcast_to(jnp.asarray(field, dtype), n_columns)

    mean = jnp.zeros_like(frame.spread)
    if given.mean is not None:
        mean = ((per_column(given.mean) - frame.origin) - frame.centre) / frame.spread

    scale = jnp.asarray(1 if given.scale is None else given.scale, dtype)
    if scale.ndim == 2:
        scale = structure.from_dense(scale / frame.spread[:, None] / frame.spread[None])
    else:
        unit = 1 if given.scale is None else frame.spread
        scale = structure.restrict(structure.from_diagonal(per_column(scale) / unit / unit))
    sparse = np.full(
        model.n_components + 1, np.exp(-sparsity_penalty(n_informative(n_columns, levels)))
    )
    sparse[:-1] = sparse[:-1] if model.prune else 1

    learn_mean_precision = model.learn_prior and given.mean_precision is None
    return WorkingPrior(
        concentration=jnp.broadcast_to(value(given.concentration, sparse), len(sparse)),
        mean=mean,
        mean_precision=None if learn_mean_precision else value(given.mean_precision, 0.01),
        scale=None if learn_scale else scale,
        dof=value(given.dof, (4 if learn_scale else 1) * structure.order(n_columns) + 2),
        tail=_tail_prior(model, jax.random.fold_in(key, 1), dtype),
        variance_floor=variance_floor,
    )


def _tail_prior(model: Settings, key: Key, dtype: np.dtype) -> TailPrior:
    tails, given = TAILS[model.tails], model.prior.tail
    log_p, q, s, r = np.array(tails.default_prior) if given is None else jnp.asarray(given, dtype)
    nodes = integration_nodes(model.shape_method, key, dtype) if tails.has_free_rate else None
    prior = TailPrior(log_p, q, s, r, q, 1.0 if model.df is None else model.df / 2, nodes)  # type: ignore[arg-type]
    prior = prior.replace(log_normaliser=tails.prior_log_normaliser(prior))
    return jax.tree.map(lambda field: jnp.asarray(field, dtype), prior)
