"""`LaplaceMixture`: its settings, wired to the shared loop."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Never, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.data.frame import Frame, finest_scale, robust_frame
from vbmix.core.data.layout import Block, Data
from vbmix.core.model import Info, Model
from vbmix.core.numerics.kmeans import trimmed_kmeans
from vbmix.core.pytree import added, is_concrete, static
from vbmix.core.runtime.jit import full_precision
from vbmix.core.types import FitInput, Key, Numbers, RowValues
from vbmix.laplace.descent import epoch, first_descent
from vbmix.laplace.em import em_step, sort_columns
from vbmix.laplace.result import LaplaceFit
from vbmix.laplace.state import UNUSED, LaplaceParameters, LaplaceState

if TYPE_CHECKING:
    import optax


class LaplaceMixture(Model[LaplaceState, Data, Never, LaplaceFit]):
    """A maximum-likelihood mixture whose components are products of Laplace densities.

    Attributes:
        n_components: K.
        method: "em" is exact EM by weighted medians; "adam" follows minibatch gradients.
        min_scale: the smallest scale allowed, in the units of x: one number or (d,). By default
            it follows the rounding and the ties of each column.
        starts: "robust" uses trimmed k-means; "random" draws from a standard normal.
        batch_size: rows in a minibatch, for "adam".
        learning_rate: Adam's step, in standard units.
        optimizer: an optax optimiser to use in place of Adam; `learning_rate` is then unused.
        n_active: how many of the components are in use, as `vbmix.fit` sets it; None for all.

    Examples:
        >>> laplace = vbmix.fit(vbmix.LaplaceMixture(2), key, x, n_init=1)
        >>> print(np.sort(laplace.means[:, 0]).round())
        [-3.  3.]
    """

    n_components: int = static()
    _: dataclasses.KW_ONLY
    method: str = static(default="em")
    min_scale: Numbers | None = None
    starts: str = static(default="robust")
    batch_size: int = static(default=64)
    learning_rate: float | Array = 0.02
    optimizer: "optax.GradientTransformation | None" = static(default=None)
    n_active: int | Array | None = added(5)

    fit_type: ClassVar = LaplaceFit
    default_n_init: ClassVar[int] = 10

    def __post_init__(self) -> None:
        checks.check_count("n_components", self.n_components)
        checks.check_count("batch_size", self.batch_size)
        object.__setattr__(self, "n_active", checks.as_n_active(self.n_active, self.n_components))
        checks.check_choice("method", self.method, ("em", "adam"))
        checks.check_choice("starts", self.starts, ("robust", "random"))
        checks.check_positive("learning_rate", self.learning_rate)
        if shape := np.shape(self.learning_rate):
            raise ValueError(f"learning_rate must be one number, not shape {shape}.")
        if is_concrete(self.learning_rate):
            object.__setattr__(self, "learning_rate", float(self.learning_rate))
        if self.min_scale is not None and is_concrete(self.min_scale):
            checks.check_positive("min_scale", self.min_scale)
            object.__setattr__(self, "min_scale", np.asarray(self.min_scale, float))
        if self.optimizer is not None:
            if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
                raise TypeError(
                    "optimizer must be an optax optimiser such as optax.sgd(0.01), "
                    f"not {self.optimizer!r}."
                )
            if self.method != "adam":
                raise ValueError("EM uses no optimizer. Give it together with method='adam'.")

    def prepare(
        self, x: FitInput, weights: RowValues | None = None, labels: RowValues | None = None
    ) -> Data:
        """`vbmix.prepare`, and for EM a sort of each column, which `step` otherwise repeats."""
        data = super().prepare(x, weights, labels)
        self.check(data)
        return sort_columns(data) if self.method == "em" else data

    def check(self, data: Data) -> None:
        """Raise for labels, categories, several processes or a `min_scale` of the wrong shape."""
        super().check(data)
        if data.mesh is not None and data.mesh.is_multi_process:
            raise ValueError(
                "LaplaceMixture needs all its rows in one process, since a median is no sum. "
                "Use vbmix.prepare, or a StudentMixture."
            )
        if data.labels is not None:
            raise ValueError("LaplaceMixture cannot use labels. Drop them, or use StudentMixture.")
        if (shape := np.shape(cast(np.ndarray, self.min_scale))) not in ((), (data.n_columns,)):
            raise ValueError(
                f"min_scale must be one number or one for each of the {data.n_columns} columns, "
                f"not shape {shape}."
            )

    @full_precision
    def start(self, key: Key, data: Data, number: Array) -> LaplaceState:
        """A state from trimmed k-means or from random draws, as `starts` says."""
        block = data.as_one_block()
        frame = robust_frame(block)
        if self.min_scale is None:
            min_scale = finest_scale(frame, block)
        else:
            min_scale = jnp.asarray(self.min_scale, data.dtype) / frame.spread
        if self.starts == "robust":
            parameters = robust_start(key, frame, block, self.n_components, self.n_active)
        else:
            parameters = random_start(key, frame, self.n_components)
        state = self._limited(LaplaceState(frame, min_scale, parameters.floored(min_scale), None))
        if self.method == "em":
            return state
        descent = first_descent(self, jax.random.fold_in(key, 1), state.parameters)
        return state.replace(descent=descent)

    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> LaplaceState:
        """A state at (K, d) `means` in standard units, with equal weights and pooled scales."""
        state = self.start(key, data, jnp.zeros((), jnp.int32))
        pooled = jnp.broadcast_to(state.parameters.log_scales.mean(axis=0)[None], means.shape)
        logits = jnp.zeros_like(state.parameters.logits)
        return self._limited(state.replace(parameters=LaplaceParameters(logits, means, pooled)))

    def restart(self, key: Key, data: Data, state: LaplaceState) -> LaplaceState:
        """A state for `data` with the parameters of another fit's `state`."""
        fresh = self.start(key, data, jnp.zeros((), jnp.int32))
        shift, ratio = (part[None] for part in state.frame.map_to(fresh.frame))
        old = state.parameters
        logits = jnp.where(old.logits > UNUSED, old.logits, old.logits.max() - 3)
        moved = LaplaceParameters(
            logits, shift + ratio * old.locations, old.log_scales + jnp.log(ratio)
        )
        parameters = jax.tree.map(lambda field: field.astype(data.dtype), moved)
        return self._limited(fresh.replace(parameters=parameters.floored(fresh.min_scale)))

    @full_precision
    def advance(self, state: LaplaceState, data: Data) -> tuple[LaplaceState, Info]:
        """A step of EM or an epoch: the next state, and the objective of the state passed in."""
        state.frame.assert_columns(data.n_columns)
        state, objective = em_step(state, data) if self.method == "em" else epoch(self, state, data)
        return self._limited(state), Info(objective)

    def coordinates(self, state: LaplaceState) -> LaplaceParameters | None:
        """The parameters for acceleration to extrapolate; None under "adam"."""
        # An epoch is a random map, which there is no sense in extrapolating.
        return state.parameters if self.method == "em" else None

    def at_coordinates(self, state: LaplaceState, coordinates: LaplaceParameters) -> LaplaceState:
        """`state` with those parameters, its scales held above their floor."""
        # An extrapolation below the floor could score higher than any EM step can keep up.
        return state.replace(parameters=coordinates.floored(state.min_scale))

    def _limited(self, state: LaplaceState) -> LaplaceState:
        """`state` with no weight on any but its `n_active` largest components."""
        if self.n_active is None:
            return state
        usable = jnp.argsort(jnp.argsort(-state.parameters.logits)) < self.n_active
        logits = jnp.where(usable, state.parameters.logits, UNUSED)
        return state.replace(parameters=state.parameters.replace(logits=logits))


def robust_start(
    key: Array, frame: Frame, block: Block, n_components: int, n_active: int | Array | None = None
) -> LaplaceParameters:
    """The clusters of a trimmed k-means, with one scale for each column."""
    values, missing = frame.standardise(block)
    # Wild cells are trimmed anyway, but their squares must not overflow first.
    values = jnp.clip(values, -1e6, 1e6)
    observed = (~missing).astype(values.dtype)
    # Gaps sit at the median, where they could pass for a cluster; rows with many count for less.
    trust = block.weights * observed.mean(axis=0) ** 4
    allowed = jnp.ones((n_components, len(trust)), bool)
    if n_active is not None:
        allowed &= np.arange(n_components, dtype=np.int32)[:, None] < n_active
    membership, centres = trimmed_kmeans(key, values, trust, allowed)

    held = membership * block.weights[None]
    counts = held @ observed.T
    locations = jnp.where(counts > 0, held @ values.T / jnp.where(counts > 0, counts, 1), centres)
    deviations = (observed * jnp.abs(values - locations.T @ membership)) @ held.sum(axis=0)
    seen = counts.sum(axis=0)
    scales = jnp.where(seen > 0, deviations / jnp.where(seen > 0, seen, 1), 1)
    return LaplaceParameters(
        logits=jnp.log(held.sum(axis=1) / block.weights.sum() + 0.01 / n_components),
        locations=locations,
        log_scales=jnp.broadcast_to(jnp.log(scales)[None], locations.shape),
    )


def random_start(key: Array, frame: Frame, n_components: int) -> LaplaceParameters:
    """Standard normal logits, locations and log scales."""
    n_columns = len(frame.spread)
    draws = jax.random.normal(key, (n_components, 1 + 2 * n_columns), frame.spread.dtype)
    return LaplaceParameters(draws[:, 0], *jnp.split(draws[:, 1:], 2, axis=1))
