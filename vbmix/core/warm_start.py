"""Starts that the caller gives: a fit, a state, labels or means."""

from functools import partial
from typing import Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.data.frame import Frame, robust_frame
from vbmix.core.data.layout import Block, Data
from vbmix.core.model import Model, ModelOf, first_start, pilot_of
from vbmix.core.numerics.kmeans import weighted_mean
from vbmix.core.pytree import Record, is_concrete
from vbmix.core.result import Fit
from vbmix.core.runtime.jit import quick_jit
from vbmix.core.types import HostOrDevice, Key, Prepared, RowValues, StateT, TableLike

Start: TypeAlias = Record | TableLike | RowValues  # a fit or a state; (K, d) means; (n,) components
_State = TypeVar("_State", covariant=True)


class _Mixture(Protocol[_State]):
    """A model that overrides `start_from`."""

    @property
    def n_components(self) -> int: ...
    def start_from(self, key: Key, data: Data, labels: Array, means: Array) -> _State: ...


def given_state(model: ModelOf[StateT], key: Key, data: Prepared, start: Start) -> StateT:
    """A state is taken as it is. A fit gives its parameters, but not its units or settings."""
    sample = pilot_of(data)
    if isinstance(start, Record):
        state = cast(StateT, start.state if isinstance(start, Fit) else start)
        own = jax.eval_shape(first_start, model, key, sample)
        if type(state) is not type(own):
            raise TypeError(f"start has a {type(state).__name__}, not a {type(own).__name__}.")
        if isinstance(start, Fit):
            _check_fit(model, own, start)
            state = _restart(model, key, sample, state)
        _check_shapes(own, state)
        return state
    if type(model).start_from is Model.start_from:
        raise TypeError(f"A {type(model).__name__} can start only from a fit or a state.")
    start = np.asarray(start) if is_concrete(start) else jnp.asarray(start)
    mixture, rows = cast("_Mixture[StateT]", model), cast(Data, data)
    if start.ndim == 1:
        labels = _as_labels(mixture, rows, start)
        return _from_labels(mixture, key, rows.replace(pilot=None), cast(Array, labels))
    means = _as_means(mixture, rows, start)
    return _from_means(mixture, key, cast(Data, sample), cast(Array, means))


def check_columns(start: Start | None, columns: tuple[str, ...] | None) -> None:
    """Refuse a fit that had some of these columns in other places."""
    own = (start.columns or ()) if isinstance(start, Fit) else ()
    if any(name in own and own.index(name) != place for place, name in enumerate(columns or ())):
        raise ValueError(f"start was fitted to the columns {own}, but the table has {columns}.")


def _check_fit(model: ModelOf[StateT], own: object, start: Fit) -> None:
    frames = (getattr(state, "frame", None) for state in (start.state, own))
    for what, theirs, ours in (
        ("columns of numbers", *(frame and frame.spread.size for frame in frames)),
        ("levels", start.levels, getattr(own, "levels", ())),
        ("components", *(getattr(one, "n_components", None) for one in (start.model, model))),
    ):
        if theirs != ours:
            raise ValueError(
                f"start does not suit this model and table: its {what} are {theirs}, not {ours}."
            )


def _check_shapes(own: object, state: object) -> None:
    expected = dict(jax.tree.leaves_with_path(own))
    for path, leaf in jax.tree.leaves_with_path(state):
        if path in expected and np.shape(leaf) != expected[path].shape:
            raise ValueError(
                f"start does not suit this model and table: its {jax.tree_util.keystr(path)[1:]} "
                f"has shape {np.shape(leaf)}, not {expected[path].shape}."
            )


def _as_labels(model: _Mixture[StateT], data: Data, start: HostOrDevice) -> HostOrDevice:
    if data.mesh is not None:
        raise ValueError("Sharded rows cannot start from labels. Give means, or a fit.")
    labels = checks.as_labels(start, len(start))
    if is_concrete(data) and np.asarray(data.rows)[np.asarray(data.weights) > 0].max() >= len(
        labels
    ):
        raise ValueError(f"start has {len(labels)} labels, fewer than the table has rows.")
    if is_concrete(labels) and labels.max(initial=0) >= model.n_components:
        raise ValueError(
            f"start has label {labels.max()}, but the model has {model.n_components} components."
        )
    return labels


def _as_means(model: _Mixture[StateT], data: Data, start: HostOrDevice) -> HostOrDevice:
    if start.shape != (shape := (model.n_components, data.n_columns)):
        raise ValueError(f"Starting means must have shape {shape}, not {start.shape}.")
    if is_concrete(start) and not np.isfinite(np.asarray(start)).all():
        raise ValueError("Starting means must be finite.")
    return start - data.origin[None]


@partial(quick_jit, work="brief")
def _restart(model: ModelOf[StateT], key: Key, sample: Prepared, state: StateT) -> StateT:
    return model.restart(key, sample, state)


@partial(quick_jit, work="brief")
def _from_labels(model: _Mixture[StateT], key: Key, data: Data, labels: Array) -> StateT:
    labels, block = labels.at[data.rows].get(mode="fill", fill_value=-1), data.as_one_block()
    values, missing = robust_frame(block).standardise(data.at_points().as_one_block())
    members = jax.nn.one_hot(labels.reshape(-1), model.n_components, dtype=data.dtype).T
    members *= block.weights[None]
    by_column = jax.vmap(weighted_mean)
    means = jax.vmap(lambda own: by_column(values, own[None] * ~missing))(members)
    return model.start_from(key, data, labels, means)


@partial(quick_jit, work="brief")
def _from_means(model: _Mixture[StateT], key: Key, data: Data, means: Array) -> StateT:
    block = data.as_one_block()
    frame = robust_frame(block)
    means = frame.standardise(block._replace(values=means.T.astype(data.dtype)))[0].T
    labels = nearest_means(frame, data.at_points().as_one_block(), means)
    return model.start_from(key, data, labels.reshape(data.weights.shape), means)


def nearest_means(frame: Frame, block: Block, means: Array) -> Array:
    """(rows,) the nearest of (K, d) `means` in standard units, on each row's observed cells."""
    values, missing = frame.standardise(block)
    distances = jnp.sum(~missing[None] * (values[None] - means[:, :, None]) ** 2, axis=1)
    return distances.argmin(axis=0).astype(jnp.int32)
