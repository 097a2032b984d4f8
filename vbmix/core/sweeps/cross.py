"""`vbmix.cross_fit`: each row's density under a fit that never saw it."""

from typing import Any, Generic, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.intervals import Intervals, is_missing, points
from vbmix.core.columns.schema import Schema, coded
from vbmix.core.data.batches import fitted_closely
from vbmix.core.data.layout import Data, prepare
from vbmix.core.fit import Problem, check_key
from vbmix.core.model import Model
from vbmix.core.pytree import Record, array_module, is_concrete, stack, to_jax
from vbmix.core.result import FitT
from vbmix.core.run import Status
from vbmix.core.runtime.compile_cache import keep_programs
from vbmix.core.runtime.jit import is_eager
from vbmix.core.sweeps.folds import deal
from vbmix.core.sweeps.members import fit_member, fit_members, without_rows
from vbmix.core.types import (
    DataT,
    HostOrDevice,
    Key,
    RowValues,
    StateT,
    StatisticsT,
    TableLike,
    Targets,
)


class CrossFit(Record, Generic[FitT]):
    """What `vbmix.cross_fit` returns. It is a pytree.

    Attributes:
        fits: a batch of fits. Number f was made without the rows of fold f.
        fold: (n,) each row's fold.
        log_prob: (n,) each row's log density under the fit of its fold; NaN if that fit failed.
    """

    fits: FitT
    fold: Array
    log_prob: Array

    def __repr__(self) -> str:
        return f"CrossFit({self.fits!r}, {self.fold.shape[-1]} rows)"


def cross_fit(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    x: TableLike,
    n_folds: int = 5,
    *,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    groups: Targets | None = None,
    schema: Schema | None = None,
    **options: Any,
) -> CrossFit[FitT]:
    """Fit once without each fold of the rows, and score that fold. Works under `jit` and `vmap`.

    The folds depend on the key and the table, but not on the model. So the scores of two models, or
    of two values of `n_active`, can be compared row by row. All folds and all values of `n_active`
    share one program, which is kept between runs.

    A gradient holds the folds fixed. It follows a row both into its own score, and through the fits
    that were made from it into the scores of the others.

    Args:
        model: the model of every fit.
        key: a key from `jax.random.key`.
        x: (n, d) numbers with NaN for missing cells, or a frame.
        n_folds: at least 2.
        weights: (n,) row weights. None gives each row 1. The total is `weights @ log_prob`.
        labels: (n,) class numbers, -1 where unknown. They guide the fits, and are not scored.
        groups: (n,) such as each row's patient. A group is never split between folds. With None,
            exact copies of a row are a group, if some column has over 20 distinct values.
        schema: says which columns are categories. With None, all are numbers.
        **options: passed to `vbmix.fit`, such as `n_active` or `n_init`.

    Returns:
        The `fits`, each row's `fold`, and its held-out `log_prob`.

    Examples:
        >>> model = vbmix.StudentMixture(2)
        >>> one, two = (vbmix.cross_fit(model, key, x, n_active=k) for k in (1, 2))
        >>> print(two.log_prob.shape, two.log_prob.sum() > one.log_prob.sum())
        (400,) True
    """
    check_key(key)
    checks.check_count("n_folds", n_folds, 2)
    if isinstance(x, Record) and not isinstance(x, Intervals):
        raise TypeError(f"cross_fit needs the rows themselves, not a {type(x).__name__}.")
    data, table = prepare(x, weights, labels, schema=schema), coded(x, schema)
    dealing, key = jax.random.split(key)
    rows = checks.as_weights_and_labels(weights, labels, len(table))
    fold = deal(dealing, points(table), n_folds, *rows, groups)
    if is_concrete((fold, table, rows)):
        _check_folds(np.asarray(fold), n_folds, ~is_missing(table) & (rows[0] > 0)[:, None], data)
    data = fitted_closely(data, len(table))

    def problem(number: int | Array) -> Problem[FitT]:
        return Problem.of(model, key, without_rows(data, fold == number), **options)

    def scored(fit: FitT) -> tuple[FitT, Array]:
        return fit, fit.log_prob(table)

    def traced(number: Array) -> tuple[FitT, Array]:
        own = problem(number)
        return scored(own.concluded(fit_member(*own.arguments)))

    xp = array_module(on_host := is_eager((model, key, data, fold, options)))
    if on_host:
        with keep_programs():
            each = list(fit_members(map(problem, range(n_folds))))
            fits, log_prob = stack([scored(fit) for fit in each])
    else:
        fits, log_prob = jax.lax.map(traced, jnp.arange(n_folds, dtype=np.int32))
    usable = fits.status[fold] <= Status.MAX_ITER.value
    log_prob = xp.where(usable, log_prob[fold, xp.arange(len(fold))], np.nan)
    return to_jax(CrossFit(fits, cast(Array, fold), log_prob))


def _check_folds(fold: np.ndarray, n_folds: int, seen: HostOrDevice, data: Data) -> None:
    if (n_used := len(np.unique(fold))) < n_folds:
        raise ValueError(f"{n_used} distinct rows or groups are too few for {n_folds} folds.")
    folds_seen = np.sum([seen[fold == number].any(axis=0) for number in range(n_folds)], axis=0)
    if (scarce := np.flatnonzero(folds_seen == 1)).size:
        raise ValueError(
            f"Column {checks.label(scarce[0], data.columns)} is observed in one fold only, so the "
            "fit without that fold could not describe it. Leave the column out."
        )
