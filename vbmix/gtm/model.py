"""`GTM`: its settings, wired to the shared loop."""

import dataclasses
import math
import warnings
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vbmix.core import checks
from vbmix.core.data.layout import Data
from vbmix.core.model import Info, Model
from vbmix.core.pytree import is_concrete, static
from vbmix.core.runtime.jit import full_precision
from vbmix.core.types import Key
from vbmix.gtm.em import e_step, m_step
from vbmix.gtm.lattice import Lattice, make_lattice
from vbmix.gtm.result import GTMFit
from vbmix.gtm.starts import first_state
from vbmix.gtm.state import GTMParameters, GTMState, Statistics

_DEFAULT_BASIS = {1: (8,), 2: (4, 4)}


class GTM(Model[GTMState, Data, Statistics, GTMFit]):
    """A generative topographic mapping: a smooth curve or sheet through the rows, plus noise.

    Attributes:
        grid: the number of nodes along each of one or two latent axes, as (16, 16) or (50,).
        noise: "student" for the t-GTM, which outliers do not bend, or "gaussian".
        df: the degrees of freedom ν of Student noise, or where learning them starts.
        learn_df: False, "shared" for one df, or "node" for one at each node.
        basis: the number of Gaussian basis functions along each latent axis; more allow a more
            folded map. Defaults to (4, 4), or (8,) for a curve.
        basis_width: their standard deviation, as a multiple of their spacing.
        weight_decay: α in the penalty α |W|² / 2 on the map's coefficients, in standard units.
        scaling: the noise in each column is proportional to the robust spread of that "column";
            or "common" to all, which suits one unit such as pixels; or "learned" for each.

    Examples:
        >>> curve = vbmix.fit(vbmix.GTM((10,)), key, x)
        >>> print(curve.means.shape, np.ptp(curve.means[:, 0]) > 6)  # it spans both clusters
        (10, 2) True
    """

    grid: tuple[int, ...] = static(default=(16, 16))
    _: dataclasses.KW_ONLY
    noise: str = static(default="student")
    df: float | Array = 3.0
    learn_df: bool | str = static(default=False)
    basis: tuple[int, ...] | None = static(default=None)
    basis_width: float = static(default=1.0)
    weight_decay: float | Array = 0.1
    scaling: str = static(default="column")

    fit_type: ClassVar = GTMFit
    default_tol: ClassVar[float] = 1e-5

    def __post_init__(self) -> None:
        checks.check_choice("noise", self.noise, ("student", "gaussian"))
        checks.check_choice("learn_df", self.learn_df, (False, "shared", "node"))
        checks.check_choice("scaling", self.scaling, ("column", "common", "learned"))
        if self.learn_df and self.noise == "gaussian":
            raise ValueError("Gaussian noise has no df to learn. Use noise='student'.")
        object.__setattr__(self, "grid", _as_shape("grid", self.grid))
        if self.basis is not None:
            object.__setattr__(self, "basis", _as_shape("basis", self.basis))
            if len(self.basis) != len(self.grid):
                raise ValueError(f"basis {self.basis} must have as many axes as grid {self.grid}.")
        if not is_concrete(self.basis_width):
            raise TypeError("basis_width fixes the model's structure, so it cannot be traced.")
        for name in ("df", "basis_width", "weight_decay"):
            value = getattr(self, name)
            checks.check_positive(name, value, or_zero=name == "weight_decay")
            if np.ndim(value):
                raise ValueError(f"{name} must be one number, not shape {np.shape(value)}.")
            object.__setattr__(self, name, float(value) if is_concrete(value) else value)

    @property
    def n_nodes(self) -> int:
        """K, the number of nodes."""
        return math.prod(self.grid)

    def lattice(self, dtype: DTypeLike) -> Lattice:
        """The nodes and the basis functions, in the working dtype."""
        basis = self.basis or _DEFAULT_BASIS[len(self.grid)]
        return make_lattice(self.grid, basis, self.basis_width, np.dtype(dtype))

    def check(self, data: Data) -> None:
        """Raise if `data` has labels or categories."""
        super().check(data)
        if data.labels is not None:
            raise ValueError("GTM cannot use labels. Drop them, or use StudentMixture.")

    def check_differentiable(self) -> None:
        """Do nothing, since every GTM has a gradient."""

    @full_precision
    def start(self, key: Key, data: Data, number: Array) -> GTMState:
        """A flat map along the principal axes; turned at random if `number` is not 0."""
        return first_state(self, key, data, number)

    def restart(self, key: Key, data: Data, state: GTMState) -> GTMState:
        """A state for `data` with the parameters of another fit's `state`."""
        fresh, old = self.start(key, data, jnp.zeros((), jnp.int32)), state.parameters
        (shift, ratio), own = state.frame.map_to(fresh.frame), fresh.parameters

        def like(values: Array, wanted: Array) -> Array:  # shared, or one for each column or node
            return values if values.shape == wanted.shape else jnp.full_like(wanted, values.mean())

        moved = GTMParameters(
            (old.coefficients * ratio[None]).at[-1].add(shift),  # the last basis function is 1
            like(old.log_variance + 2 * jnp.log(ratio), own.log_variance),
            own.log_df
            if own.log_df is None or old.log_df is None
            else like(old.log_df, own.log_df),
        )
        parameters = jax.tree.map(lambda field: field.astype(data.dtype), moved)
        return fresh.replace(parameters=parameters.bounded(fresh.min_variance))

    @full_precision
    def statistics(self, state: GTMState, data: Data) -> Statistics:
        """The E-step: sufficient statistics, which add up over rows."""
        state.frame.assert_columns(data.n_columns)
        return e_step(self, state, data)

    @full_precision
    def update(self, state: GTMState, statistics: Statistics) -> tuple[GTMState, Info]:
        """The M-step: the next state, and the objective of the state passed in."""
        chex.assert_shape(statistics.moment, (math.prod(self.grid), len(state.frame.spread)))
        state, objective = m_step(self, state, statistics)
        return state, Info(objective)

    def coordinates(self, state: GTMState) -> GTMParameters:
        """The parameters, which are what acceleration extrapolates."""
        return state.parameters

    def at_coordinates(self, state: GTMState, coordinates: GTMParameters) -> GTMState:
        """`state` with those parameters, held within their bounds."""
        # An extrapolation out of bounds could score higher than any EM step can keep up.
        return state.replace(parameters=coordinates.bounded(state.min_variance))

    def conclude(self, fit: GTMFit, data: Data) -> GTMFit:
        """`fit`, with a warning if Student noise has shrunk to its floor."""
        if self.noise == "student" and is_concrete((fit, data.total_weight)):
            _warn_if_collapsed(fit, float(data.total_weight))
        return fit


def _warn_if_collapsed(fit: GTMFit, n_rows: float) -> None:
    """A t likelihood is unbounded if the map can pass through a share ν / (ν + d) of the rows."""
    parameters, min_variance = fit.state.parameters, np.asarray(fit.state.min_variance)
    n_basis, n_columns = parameters.coefficients.shape
    if np.any(np.asarray(parameters.log_variance) > np.log(2 * min_variance)):
        return
    df = (
        fit.model.df if parameters.log_df is None else np.exp(np.min(np.asarray(parameters.log_df)))
    )
    bounded_from = n_basis * n_columns / (n_rows - n_basis) if n_rows > n_basis else np.inf
    advice = f", or a fixed df well above {bounded_from:.0f}" if n_rows > n_basis else ""
    if df < bounded_from:
        warnings.warn(
            f"With {n_rows:.0f} rows of {n_columns} columns, the Student noise has shrunk to its "
            "floor around single rows, so densities and outlier scores are unreliable. Use "
            f"noise='gaussian', a smaller basis{advice}.",
            RuntimeWarning,
            stacklevel=4,
        )


def _as_shape(name: str, counts: object) -> tuple[int, ...]:
    if not isinstance(counts, tuple | list) or len(counts) not in (1, 2):
        raise ValueError(
            f"{name} must be one or two counts, such as (8,) for a curve or (8, 8) for a sheet, "
            f"not {counts!r}."
        )
    for count in counts:
        checks.check_count(f"Each count in {name}", count, minimum=2)
    return tuple(map(int, counts))
