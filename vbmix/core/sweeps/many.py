"""`vbmix.fit_many`: a batch of fits, from one program that is kept between runs."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.batches import (
    fitted_closely,
    of_member,
    split_arguments,
    vmap_over,
    warn_of_members,
)
from vbmix.core.data.layout import Data
from vbmix.core.fit import Problem, check_key, fit
from vbmix.core.model import Model
from vbmix.core.pytree import stack
from vbmix.core.result import FitT
from vbmix.core.run import Status
from vbmix.core.runtime import progress
from vbmix.core.runtime.compile_cache import keep_programs
from vbmix.core.runtime.jit import is_eager
from vbmix.core.sweeps.members import fit_members
from vbmix.core.types import DataT, FitInput, Key, RowValues, StateT, StatisticsT


def fit_many(
    model: Model[StateT, DataT, StatisticsT, FitT],
    keys: Key,
    x: FitInput,
    *,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    n_active: int | Array | Sequence[int] | None = None,
    **options: Any,
) -> FitT:
    """The fits of `jax.jit(jax.vmap(vbmix.fit))`, in a fraction of the time to compile.

    Each of `x`, `weights`, `labels` and `n_active` may have the leading axis of `keys`. On a CPU
    each member runs on its own, in one program that does not depend on their number and is kept
    between runs. On other devices, and under `jit` or `grad`, this is `jax.vmap`.

    Args:
        model: the model of every fit.
        keys: (B,) keys from `jax.random.split`; or one key for all, if another argument varies.
        x: (n, d) rows for all; or (B, n, d), or a list of B tables with the same columns.
        weights: (n,) or (B, n) row weights. None gives each row 1.
        labels: (n,) or (B, n) class numbers, -1 where unknown. With None, no row has a label.
        n_active: one number of components in use, or (B,). None uses them all.
        **options: passed to `vbmix.fit`, such as `n_init` or `schema`.

    Returns:
        A batch of fits, whose arrays have a leading axis of B. `fits[i]` is one of them. A member
            whose own inputs are invalid has that status, and a warning names the cause.

    Examples:
        >>> fits = vbmix.fit_many(vbmix.StudentMixture(2), jax.random.split(key, 4), x)
        >>> print(len(fits), fits.means.shape, fits[3].converged)
        4 (4, 2, 2) True
    """
    is_typed = isinstance(keys, Array) and jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    is_batch = np.ndim(keys) == 2 - is_typed
    if is_batch and not len(keys):
        raise ValueError("keys is empty. Make some with jax.random.split(key, 8).")
    check_key(keys[0] if is_batch else keys)
    own, shared = split_arguments(
        len(keys) if is_batch else None, x=x, weights=weights, labels=labels, n_active=n_active
    )
    if not is_batch:
        if not own:
            raise ValueError(
                "Nothing varies between the fits. Pass jax.random.split(key, 8), or give x, "
                "weights or n_active a leading axis."
            )
        keys = jnp.broadcast_to(keys, (len(next(iter(own.values()))), *keys.shape))
    if not is_eager((model, keys, own, shared, options)) or jax.default_backend() != "cpu":
        return vmap_over(partial(fit, model, **shared, **options), keys, own)
    with keep_programs():
        return cast(FitT, _in_turn(model, keys, own, shared | options))


def _in_turn(model: Model, keys: Key, own: dict[str, Any], shared: dict[str, Any]) -> Any:
    causes: dict[int, ValueError] = {}
    widths: dict[tuple[int, ...], tuple[int, ...]] = {}  # the widest so far, for each layout
    n_rows = max(map(len, own["x"])) if "x" in own else None

    def problems() -> Iterator[Problem]:
        problem = None
        for number in range(len(keys)):
            progress.say(f"Fit {number + 1} of {len(keys)}")
            if problem and not own and problem.first is None:  # only the key differs
                yield problem._replace(key=keys[number])
                continue
            given = shared | of_member(own, number)
            try:
                problem = Problem.of(model, keys[number], **given)
            except ValueError as error:
                causes[number] = error
                continue
            if isinstance(data := problem.data, Data) and not isinstance(given["x"], Data):
                known = widths.get(data.values.shape, data.widths)
                widths[data.values.shape] = max(known, data.widths, key=max)
                data = data.replace(widths=widths[data.values.shape])
                problem = problem._replace(data=fitted_closely(data, n_rows or len(given["x"])))
            yield problem

    made = list(fit_members(problems()))
    fits = dict(zip(sorted(set(range(len(keys))) - set(causes)), made, strict=True))
    if not fits:
        raise causes[0]
    if len({(jax.tree.structure(one), one.frame.spread.shape) for one in fits.values()}) > 1:
        raise ValueError("The tables of a batch must have the same columns, in the same order.")
    warn_of_members(causes, len(keys), "have the status INVALID_DATA")
    failed = _as_invalid(next(iter(fits.values())))
    return jax.device_put(stack([fits.get(number, failed) for number in range(len(keys))]))


def _as_invalid(like: FitT) -> FitT:
    def blank(leaf: Array) -> np.ndarray:
        return np.full_like(np.asarray(leaf), np.nan if leaf.dtype.kind == "f" else 0)

    run = {name: vars(like)[name] for name in ("state", "objective", "trace", "n_iter")}
    return like.replace(**jax.tree.map(blank, run), status=np.int32(Status.INVALID_DATA))
