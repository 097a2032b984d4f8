"""`vbmix.fit`: from a model, a key and a table to a fit."""

from collections.abc import Sized
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.columns.dataframes import is_raw
from vbmix.core.columns.schema import Schema
from vbmix.core.data.layout import Data, prepare
from vbmix.core.implicit import optimise_with_gradient
from vbmix.core.model import Model, ModelOf
from vbmix.core.pytree import is_concrete
from vbmix.core.result import FitT
from vbmix.core.run import Acceleration, Budget, Run
from vbmix.core.search import optimise
from vbmix.core.types import (
    DataT,
    FitInput,
    Key,
    Prepared,
    RowValues,
    Scalar,
    StateT,
    StatisticsT,
    TableLike,
)
from vbmix.core.warm_start import Start, check_columns, given_state

Tolerance = TypeVar("Tolerance", bound=float | Array)


def fit(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    x: FitInput,
    *,
    weights: RowValues | None = None,
    labels: RowValues | None = None,
    schema: Schema | None = None,
    n_init: int | None = None,
    max_iter: int | None = None,
    tol: float | Array | None = None,
    accelerate: Acceleration = True,
    start: Start | None = None,
    n_active: int | Array | None = None,
) -> FitT:
    """Fit `model` to a table. Works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: a `StudentMixture`, `LaplaceMixture`, `GTM` or `BinMarginalMixture`.
        key: a key from `jax.random.key`.
        x: (n, d) numbers with NaN for missing cells, or the result of `vbmix.prepare`.
        weights: (n,) row weights; a row of weight 2 counts as two rows. None gives each row 1.
        labels: (n,) class numbers, -1 where unknown. With None, no row has a label.
        schema: a `Schema` that says which columns are categories. A frame then holds their
            levels, and an array of numbers their codes. With None, all are numbers.
        n_init: number of starts. Each gets a short run and the best is continued. With 1 there
            is no search at all. Defaults to `model.default_n_init`: 10 for a Student or Laplace
            mixture, and otherwise 1.
        max_iter: the most passes that the winner may take. Defaults to `model.default_max_iter`,
            which is 1000.
        tol: stop when a plain pass changes the objective by less than this per row; 0 never
            stops early. Defaults to `model.default_tol`: 1e-6, but 1e-5 for a GTM and 1e-8 for a
            bin-marginal mixture.
        accelerate: extrapolate with SQUAREM, falling back whenever the objective would drop.
            "anderson" extrapolates from more passes, which pays at a very small `tol`.
        start: where to begin, in place of the search: a fit or a state of this model; or, for a
            Student or Laplace mixture, (K, d) means or (n,) components, -1 where unknown.
        n_active: for a Student or Laplace mixture, use only this many of the components. The
            objective is that of a model of this size. It may be traced, so K can be vmapped.

    Returns:
        The model's kind of `Fit`. Check its `status`: a failure while running does not raise.

    Examples:
        >>> fit = vbmix.fit(vbmix.StudentMixture(2), key, x)
        >>> print(fit.converged, np.sort(fit.means[:, 0]).round())
        True [-3.  3.]
    """
    settings = schema, n_init, max_iter, tol, accelerate, start, n_active
    problem = Problem.of(model, key, x, weights, labels, *settings)
    return problem.concluded(solve(*problem.arguments))


def solve(
    model: ModelOf[StateT],
    key: Key,
    data: Prepared,
    first: StateT | None,
    tol: Scalar,
    budget: Budget,
) -> Run[StateT]:
    """All the work of a fit: the search or the state `first`, the loop, and what the model adds."""
    solver = optimise if is_concrete((model, data, first)) else optimise_with_gradient
    return model.improve(key, data, solver(model, key, data, first, tol, budget), tol, budget)


class Problem(NamedTuple, Generic[FitT]):
    """The checked arguments of `solve`, and the names that its program need not know."""

    model: Model[Any, Any, Any, FitT]
    key: Key
    data: Prepared
    first: object
    tol: Scalar
    budget: Budget
    columns: tuple[str, ...] | None
    schema: Schema | None

    @staticmethod
    def of(
        model: Model[StateT, DataT, StatisticsT, FitT],
        key: Key,
        x: FitInput,
        weights: RowValues | None = None,
        labels: RowValues | None = None,
        schema: Schema | None = None,
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | Array | None = None,
        accelerate: Acceleration = True,
        start: Start | None = None,
        n_active: int | Array | None = None,
    ) -> "Problem[FitT]":
        """From the arguments of `fit`."""
        budget, tol = resolve_settings(model, key, n_init, max_iter, tol, accelerate)
        if n_active is not None:
            if not hasattr(model, "n_active"):
                raise TypeError(
                    f"A {type(model).__name__} takes no n_active. Fit a model of each size, as "
                    "vbmix.sweep_components does."
                )
            model = model.replace(n_active=n_active)
        data = prepare_for(model, x, weights, labels, schema)
        model.check(data)
        columns = data.columns
        check_columns(start, columns)
        if isinstance(data, Data):
            schema = data.schema or schema
            data = cast(DataT, _valid_for(model, data.unnamed()))
        if np.ndim(given := cast(np.ndarray, start)) == 1 and hasattr(x, "__len__"):
            checks.as_labels(given, len(cast(Sized, x)))
        first = None if start is None else given_state(model, key, data, start)
        return Problem(model, key, data, first, tol, budget, columns, schema)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self[:6]

    def concluded(self, run: Run) -> FitT:
        """The fit that `run` stands for."""
        if getattr(self.data, "mesh", None) is not None and is_concrete(run):
            run = jax.device_get(run)  # so that each process can predict for its own rows
        return self.model.conclude(as_fit(self.model, run, self.columns, self.schema), self.data)


def _valid_for(model: Any, data: Data) -> Data:
    """A traced `n_active` cannot raise if it is out of range, so it makes the data invalid."""
    count: Any = getattr(model, "n_active", None)
    if is_concrete(count):
        return data
    valid = data.valid & (count >= 1) & (count <= model.n_components)
    if data.labels is not None:
        valid &= (data.labels.max() + 1) * getattr(model, "components_per_class", 1) <= count
    return data.replace(valid=valid)


def prepare_for(
    model: Model[StateT, DataT, StatisticsT, FitT],
    x: FitInput,
    weights: RowValues | None,
    labels: RowValues | None,
    schema: Schema | None,
) -> DataT:
    """`model.prepare`, for a table that may have a schema."""
    if schema is None:
        return model.prepare(x, weights, labels)
    if isinstance(x, Data):
        raise ValueError("x is already prepared; give the schema to vbmix.prepare.")
    if isinstance(schema, Schema) and not model.takes_categories:
        model.check_levels(schema.levels, schema.names)
        if schema.needs_encoding and is_raw(x):
            data: Any = model.prepare(schema.encode(cast(TableLike, x)), weights, labels)
            return data.replace(columns=schema.names or checks.column_names(x))
        return model.prepare(checks.match_columns(x, schema.names), weights, labels)
    return model.prepare(prepare(cast(TableLike, x), weights, labels, schema=schema), None, None)


def resolve_settings(
    model: Model[StateT, DataT, StatisticsT, FitT],
    key: Key,
    n_init: int | None,
    max_iter: int | None,
    tol: Tolerance | None,
    accelerate: Acceleration,
) -> tuple[Budget, Tolerance | float]:
    """Check the arguments that all ways of fitting share, and fill in the model's defaults."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a vbmix model such as StudentMixture(3), not {model!r}.")
    check_key(key)
    budget = Budget(
        model.default_n_init if n_init is None else n_init,
        model.default_max_iter if max_iter is None else max_iter,
        "anderson" if accelerate == "anderson" else bool(accelerate),
    )
    chosen = model.default_tol if tol is None else tol
    checks.check_count("n_init", budget.n_init)
    checks.check_count("max_iter", budget.max_iter)
    checks.check_positive("tol", chosen, or_zero=True)
    return budget, float(chosen) if is_concrete(chosen) else chosen


def check_key(key: Key) -> None:
    if not isinstance(key, jax.Array | np.ndarray) or not (
        key.shape == () if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key.shape == (2,)
    ):
        raise TypeError("key must be one JAX random key, such as jax.random.key(0).")


def as_fit(
    model: Model[StateT, DataT, StatisticsT, FitT],
    run: Run[StateT],
    columns: tuple[str, ...] | None,
    schema: Schema | None,
) -> FitT:
    """Wrap a finished run in the model's kind of `Fit`."""
    return model.fit_type(model=model, columns=columns, schema=schema, **vars(run))
