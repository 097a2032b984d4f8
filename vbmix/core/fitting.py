"""`vbmix.fit`: from a model, a key and a table to a fit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.loop import Run, converge
from vbmix.core.model import Model
from vbmix.core.pytree import is_concrete
from vbmix.core.search import search
from vbmix.core.status import Status


class Budget(NamedTuple):
    """The static settings of the loop."""

    n_init: int
    max_iter: int
    accelerate: bool


def fit(
    model: Model,
    key: Array,
    x: Any,
    *,
    weights: Any = None,
    labels: Any = None,
    n_init: int | None = None,
    max_iter: int | None = None,
    tol: float | Array | None = None,
    accelerate: bool = True,
) -> Any:
    """Fit `model` to a table. Works under `jax.jit` and `jax.vmap`.

    Args:
        model: a `StudentMixture`, `LaplaceMixture`, `GTM` or `BinMarginalMixture`.
        key: a key from `jax.random.key`.
        x: (n, d) numbers with NaN for missing cells, or the result of `vbmix.prepare`.
        weights: (n,) row weights; a row of weight 2 counts as two rows.
        labels: (n,) class numbers, -1 where unknown.
        n_init: number of starts. Each gets a short run and the best is continued. With 1 there
            is no search at all. Defaults to `model.default_n_init`.
        max_iter: the most passes that the winner may take. Defaults to `model.default_max_iter`.
        tol: stop when a plain pass changes the objective by less than this per row; 0 never
            stops early. Defaults to `model.default_tol`.
        accelerate: extrapolate with SQUAREM, falling back whenever the objective would drop.

    Returns:
        The model's kind of `Fit`. Check its `status`: a failure while running does not raise.
    """
    budget, tol = resolve_settings(model, key, n_init, max_iter, tol, accelerate)
    data = model.prepare(x, weights, labels)
    model.check(data)
    return as_fit(model, _run(model, key, data, tol, budget), checks.column_names(x))


def resolve_settings(
    model: Model, key: Array, n_init: int | None, max_iter: int | None, tol: Any, accelerate: bool
) -> tuple[Budget, Any]:
    """Check the arguments that all ways of fitting share, and fill in the model's defaults."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a vbmix model such as StudentMixture(3), not {model!r}.")
    if not isinstance(key, jax.Array | np.ndarray) or not (
        key.shape == () if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key.shape == (2,)
    ):
        raise TypeError("key must be one JAX random key, such as jax.random.key(0).")
    budget = Budget(
        model.default_n_init if n_init is None else n_init,
        model.default_max_iter if max_iter is None else max_iter,
        bool(accelerate),
    )
    tol = model.default_tol if tol is None else tol
    checks.check_count("n_init", budget.n_init)
    checks.check_count("max_iter", budget.max_iter)
    checks.check_positive("tol", tol, or_zero=True)
    return budget, float(tol) if is_concrete(tol) else tol


def as_fit(model: Model, run: Run, columns: tuple[str, ...] | None) -> Any:
    """Wrap a finished run in the model's kind of `Fit`."""
    return model.fit_type(model=model, columns=columns, **vars(run))


def opening(model: Model, key: Array, sample: Any, tol: Array, budget: Budget) -> Run:
    """Where the passes over a long table begin: one start, or the best fit to its pilot."""
    dtype = sample.total_weight.dtype
    if budget.n_init == 1:
        state = model.start(key, sample, jnp.zeros((), jnp.int32))
    else:
        state = search(model, key, sample, jnp.maximum(tol, 1e-5).astype(dtype), *budget).state
    return Run.before(state, budget.max_iter, dtype)


@partial(jax.jit, static_argnames="budget")
def _run(model: Model, key: Array, data: Any, tol: Array, budget: Budget) -> Run:
    tol = jnp.asarray(tol, data.total_weight.dtype)
    if budget.n_init > 1 and data.pilot is None:
        run = search(model, key, data, tol, *budget)
    else:
        run = opening(model, key, data if budget.n_init == 1 else data.pilot, tol, budget)
        run = converge(model, run, data, tol, jnp.asarray(budget.max_iter), budget.accelerate)
    return run.replace(
        objective=jnp.where(data.valid, run.objective, jnp.nan),
        status=jnp.where(data.valid, run.status, Status.INVALID_DATA.value),
    )
