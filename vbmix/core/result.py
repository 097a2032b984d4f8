"""What `vbmix.fit` returns: one fit, or a batch of them."""

from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbmix._renaming import former_names
from vbmix.core import checks
from vbmix.core.columns.codes import Levels, join, split
from vbmix.core.columns.column import warn_unseen
from vbmix.core.columns.intervals import CellTable, Intervals, exact
from vbmix.core.columns.schema import Schema, invalid_codes, new_rows
from vbmix.core.data.fills import filled
from vbmix.core.data.frame import Frame
from vbmix.core.data.layout import origin_for, prepare, working_dtype
from vbmix.core.density import (
    NO_GRADIENT_OF_DRAWS,
    Density,
    count_entries,
    draw_rows,
    per_row,
    to_original,
)
from vbmix.core.pytree import (
    Record,
    added,
    array_module,
    is_concrete,
    static,
    to_numpy,
    without_gradient,
)
from vbmix.core.run import Status
from vbmix.core.runtime.jit import is_eager, quick_jit
from vbmix.core.sweeps.ensemble import Ensemble
from vbmix.core.types import HostOrDevice, Key, RowValues, Standardised, TableLike
from vbmix.core.uncertainty.jackknife import Parameters, jackknife
from vbmix.core.uncertainty.summary import ParameterSummary, intervals, summary_rows

F = TypeVar("F", bound=Callable[..., object])
FitT = TypeVar("FitT", bound="Fit[Any, Any]")
ModelT = TypeVar("ModelT", covariant=True)
FittedT = TypeVar("FittedT", bound=Standardised, covariant=True)


class Description(NamedTuple):
    """What `describe` returns: cluster probabilities, imputations and outlier flags.

    Attributes:
        proba: (n, K) the probability of each cluster.
        imputed: (n, d) the table with its gaps filled.
        outlier: (n,) whether each row is an outlier.
    """

    proba: Array  # (n, K)
    imputed: Array  # (n, d)
    outlier: Array  # (n,) booleans


def in_float64_if_needed(method: F) -> F:
    """A fit in units that float32 cannot hold computes in 64 bits, whatever JAX's mode."""

    @wraps(method)
    def call(fit: Any, *arguments: object, **keywords: object) -> object:
        frame = fit.frame
        if jax.enable_x64.value or not is_eager((fit, arguments, keywords)) or frame.suits_float32:
            return method(fit, *arguments, **keywords)
        with jax.enable_x64(True):
            return to_numpy(method(fit, *arguments, **keywords))

    return cast(F, call)


class Fit(Record, Generic[ModelT, FittedT]):
    """A fitted model. It is a pytree: under `vmap` every field gains a leading axis.

    Such a batch has a length, and `fits[i]` is one of its fits. A family whose state is not its own
    `Density` subclasses this and overrides `density`.

    Attributes:
        model: the model that was fitted.
        state: its parameters, as `model.step` takes them.
        objective: the total over rows, constants included, in the units of x.
        trace: (max_iter,) the objective after each pass of the winning start, then NaN.
        n_iter: the number of those passes.
        status: a `Status` code.
        columns: the column names, if x had any.
        classes: names for the label numbers, if the caller has set any.
        schema: the description of the columns, if one was given.

    Examples:
        >>> print(fit.converged, fit.predict_proba(x).shape, np.isnan(fit.impute(x)).sum())
        True (400, 2) 0
    """

    model: ModelT
    state: FittedT
    objective: Array
    trace: Array
    n_iter: Array
    status: Array
    columns: tuple[str, ...] | None = static(default=None)
    classes: tuple[str, ...] | None = static(default=None)
    schema: Schema | None = added(2, static=True)

    @property
    def converged(self) -> Array:
        """Whether the objective settled, as one boolean."""
        return self.status == Status.CONVERGED.value

    @property
    def frame(self) -> Frame:
        """The standard units in which `state` is expressed."""
        return self.state.frame

    @property
    def levels(self) -> Levels:
        """For each column its number of levels, 0 for numbers; empty with no categories."""
        return ()

    @property
    def density(self) -> Density:
        """The fitted `Density` in the units of `frame`, through which all predictions go."""
        return cast(Density, self.state)

    @property
    def weights(self) -> Float[Array, " K"]:
        """(K,) the shares of the clusters, which sum to 1."""
        return self._summary("weights")

    @property
    def means(self) -> Float[Array, "K d"]:
        """(K, d) the centres of the clusters."""
        return self._summary("means")

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("This is one fit. A batch comes from vbmix.fit_many or jax.vmap.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # whatever its length

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """Some fits of a batch, chosen as NumPy would choose among their statuses."""
        if is_concrete(index):  # which raises past the end, as JAX would not
            shape = len(self), *np.shape(self.status)[1:]
            index = np.unravel_index(np.arange(np.prod(shape)).reshape(shape)[index], shape)
        # On the host, so as not to compile a program for each leaf.
        xp = array_module(is_concrete((self, index)))
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], self)

    def best(self) -> Self:
        """The search's own choice among a batch from `jax.vmap`. A failed fit never wins."""

        def score(fit: Any) -> Array:
            return fit.objective + fit.model.selection_bonus(fit.state)

        for _ in range(np.ndim(self.status)):
            score = jax.vmap(score)
        scores = jnp.where(self.status <= Status.MAX_ITER.value, score(self), -jnp.inf)
        winner = jnp.unravel_index(jnp.argmax(scores), scores.shape)
        return jax.tree.map(lambda leaf: leaf[winner], self)

    def average(self) -> "Ensemble[Self]":
        """A batch from `jax.vmap` as one density. Failed fits have no share in it."""

        return Ensemble.of(self)

    def predict_proba(self, x: TableLike) -> Float[Array, "n K"]:
        """(n, K) probability of each cluster, given each row's observed cells."""
        return self._per_row("proba", x)

    def predict(self, x: TableLike) -> Int[Array, " n"]:
        """(n,) most probable cluster of each row."""
        return self._per_row("label", x)

    def log_prob(self, x: TableLike) -> Float[Array, " n"]:
        """(n,) normalised log density of each row's observed cells."""
        return self._per_row("log_prob", x)

    def impute(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) `x` with each gap at its conditional mean, and other cells bit for bit.

        A category's gap gets the code of its likeliest level.
        """
        x = self._cells(x)
        return self._fill(x, self._per_row("impute", x))

    def describe(self, x: TableLike, level: float = 0.01) -> Description:
        """(n, K) `predict_proba`, (n, d) `impute`, and (n,) which rows are outliers at `level`."""
        checks.check_probability("level", level)
        return Description(
            self.predict_proba(x), self.impute(x), self._per_row("is_outlier", x, level)
        )

    def sample(self, key: Key, n: int) -> Float[Array, "n d"]:
        """(n, d) new rows drawn from the fitted density."""
        return self.sample_with_labels(key, n)[0]

    def sample_with_labels(self, key: Key, n: int) -> tuple[Array, Array]:
        """The (n, d) rows of `sample`, and (n,) the cluster that drew each."""
        checks.check_count("n", n)
        return draw_rows(without_gradient(self.density, NO_GRADIENT_OF_DRAWS), key, n)

    def standard_errors(
        self, x: TableLike, *, weights: RowValues | None = None, labels: RowValues | None = None
    ) -> Parameters:
        """The standard errors of `weights`, `means`, `scales` and `df`, shaped as they are.

        They come from the infinitesimal jackknife, and describe how the estimates vary between
        samples. An emptied component's are NaN. A fit that has not converged raises a ValueError;
        in a batch or under `jit` its errors are NaN. One that has no gradient raises a TypeError.

        Args:
            x: the rows that were fitted. For a batch, those of all or of each.
            weights: their weights, which count rows.
            labels: their labels.
        """
        return jackknife(self, x, weights, labels).errors

    def confidence_intervals(
        self,
        x: TableLike,
        level: float = 0.95,
        *,
        weights: RowValues | None = None,
        labels: RowValues | None = None,
    ) -> tuple[Parameters, Parameters]:
        """The lower and the upper ends of intervals, each shaped as the `standard_errors`.

        They are a little wider than those errors alone would make them: they allow for the pull of
        the prior on df and on the scales, and take a t quantile for a cluster of few rows.
        """
        checks.check_probability("level", level)
        return intervals(jackknife(self, x, weights, labels), level)

    def summary(
        self,
        x: TableLike,
        level: float = 0.95,
        *,
        weights: RowValues | None = None,
        labels: RowValues | None = None,
    ) -> ParameterSummary:
        """The estimates with their errors and intervals, by component and column name."""
        checks.check_probability("level", level)
        self._check_single()
        checks.check_on_host("summary", (self, x, weights, labels), "Use confidence_intervals.")
        found = jackknife(self, x, weights, labels)
        parts = found.estimates, found.errors, *intervals(found, level)
        names = self.columns or checks.column_names(x)
        rows = summary_rows(parts, self.levels, names, self.schema)
        library = (
            nw.from_native(cast(Any, x)).implementation.value if checks.is_frame(x) else "polars"
        )
        return ParameterSummary(tuple(rows), level, library)

    @property
    def n_parameters(self) -> Array | int:
        """The number of free parameters, leaving out components that emptied themselves."""
        if not np.ndim(self.status):
            stated = getattr(self.density, "n_parameters", None)
            return count_entries(self.density) if stated is None else stated
        counts = jax.vmap(lambda fit: fit.n_parameters)(self)
        return counts if not is_concrete(counts) or np.ptp(counts) else int(counts.ravel()[0])

    def aic(self, x: TableLike, weights: RowValues | None = None) -> Array:
        """Akaike's criterion on these rows: -2 log likelihood + 2 parameters. Lower is better."""
        return 2 * self.n_parameters - 2 * _total(self.log_prob(x), weights)

    def bic(self, x: TableLike, weights: RowValues | None = None) -> Array:
        """Schwarz's criterion: -2 log likelihood + parameters · log rows. Lower is better."""
        log_prob = self.log_prob(x)
        n_rows = _total(jnp.ones_like(log_prob), weights)
        return self.n_parameters * jnp.log(n_rows) - 2 * _total(log_prob, weights)

    def icl(self, x: TableLike, weights: RowValues | None = None) -> Array:
        """`bic` less twice the log probability of each row's own cluster, so overlap costs."""
        log_own = jnp.log(self.predict_proba(x).max(axis=1))
        return self.bic(x, weights) - 2 * _total(log_own, weights)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return f"{type(self).__name__}(batch of shape {jnp.shape(self.status)})"
        return (
            f"{type(self).__name__}(status={Status(int(self.status)).name}, "
            f"objective={float(self.objective):.6g}, n_iter={int(self.n_iter)})"
        )

    def _cells(self, x: TableLike) -> CellTable:
        """`x` checked against this fit, a data frame's columns matched by name."""
        self._check_single()
        n_columns = len(self.levels) or self.frame.origin.shape[-1]
        cells = new_rows(x, self.schema, self.columns, n_columns)
        if isinstance(cells, Intervals) and not getattr(self.model, "takes_intervals", False):
            return checks.as_table(cells)  # which says why not
        if self.levels and is_concrete(cells):
            table = exact(cells)
            for column, invalid in zip(
                np.flatnonzero(self.levels), invalid_codes(table, self.levels).T, strict=True
            ):
                if invalid.any():
                    warn_unseen(checks.label(column, self.columns), table[invalid, column].tolist())
        return cells

    def _table(self, x: TableLike) -> HostOrDevice:
        """The same for a method that takes no intervals."""
        cells = self._cells(x)
        return checks.as_table(cells) if isinstance(cells, Intervals) else cells

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise ValueError(
                "This is a batch of fits. Use fits[i], best(), average(), or jax.vmap over them."
            )

    def _parameters(self) -> dict[str, Array]:
        """The parameters of one fit, in the units of x, by name."""
        weights, means = self.density.components()
        return {"weights": weights, "means": self.frame.to_original(means)}

    @in_float64_if_needed
    def _summary(self, name: str) -> Array:
        """One of `_parameters`, for a fit or a batch."""
        return (_parameters_of_batch(self) if np.ndim(self.status) else self._parameters())[name]

    def _estimates(self) -> Parameters:
        """The parameters that have standard errors."""
        own = self._parameters()
        return Parameters(own["weights"], own["means"], df=own.get("df"))

    def _prior_shifts(self) -> object:
        """A batch of changes to the coordinates, by which the prior itself is in doubt; or None."""
        return None

    def _classes_of_components(self) -> np.ndarray:
        """(K,) numbers that are equal for components that may trade places."""
        if not hasattr(self.model, "n_components"):
            raise TypeError(
                f"A {type(self.model).__name__} has no components that can trade places."
            )
        return np.zeros(self.model.n_components, int)

    def _reordered(self, order: Array) -> Self:
        """With component `order[k]` in place k. Their axes are those that grow with K."""
        larger = self.model.replace(n_components=len(order) + 1)  # type: ignore[attr-defined]
        rows = jax.ShapeDtypeStruct((64, *self.frame.spread.shape), self.frame.spread.dtype)
        like = jax.eval_shape(lambda x: larger.init(jax.random.key(0), prepare(x)), rows)

        def reorder(leaf: Array, other: jax.ShapeDtypeStruct) -> Array:
            for axis in np.flatnonzero(np.subtract(other.shape, leaf.shape)).tolist():
                leaf = jnp.take(leaf, order, axis)
            return leaf

        return self.replace(state=jax.tree.map(reorder, self.state, like))

    def _origin_for(self, x: CellTable) -> np.ndarray:
        return origin_for(self.frame.origin, x)

    @in_float64_if_needed
    def _per_row(
        self,
        method: str | Callable[..., object],
        x: TableLike,
        *arguments: object,
        key: Key | None = None,
        density: Density | None = None,
    ) -> Any:
        """`per_row` on a table that is checked first. `method` may name one of the density's."""
        x, density = self._cells(x), self.density if density is None else density
        method = getattr(type(density), method) if isinstance(method, str) else method
        return per_row(method, density, x, self._origin_for(x), self.levels, arguments, key)

    def _fill(self, x: TableLike, standardised: Array) -> Array:
        """Put (..., n, d) values in standard units, and codes, into the gaps of `x`."""
        x = self._cells(x)
        if not is_concrete((x, standardised, self.frame)):
            return cast(Array, filled(x, to_original(self.frame, standardised, self.levels)))
        frame = jax.tree.map(np.asarray, self.frame)
        dtype = x.dtype if x.dtype.kind == "f" else np.float64
        numbers, codes = split(np.asarray(standardised), self.levels)
        numbers = frame.origin.astype(dtype) + (frame.centre + numbers * frame.spread)
        guess = join(numbers, codes, self.levels)
        table = filled(x, guess.astype(dtype))
        # Without 64-bit mode a JAX array would round the observed cells of a float64 table.
        return jax.device_put(table) if working_dtype(dtype) == dtype else cast(Array, table)


@partial(quick_jit, work="rowless")
def _parameters_of_batch(fits: Fit) -> dict[str, Array]:
    return jax.vmap(_parameters_of_batch)(fits) if np.ndim(fits.status) else fits._parameters()


def _total(values: Array, weights: RowValues | None) -> Array:
    return (values if weights is None else values * checks.as_weights(weights, len(values))).sum()


__getattr__ = former_names(__name__, "vbmix.core.pytree")
