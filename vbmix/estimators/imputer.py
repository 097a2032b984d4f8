"""Imputation from an ensemble of Student mixtures, with uncertainty."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self, cast, overload

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from vbmix._renaming import former_attributes
from vbmix.core import checks
from vbmix.core.columns.containers import holder
from vbmix.core.columns.intervals import HostCells, exact
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.pytree import to_numpy
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import DataFrame, Numbers, RowValues, TableLike, Targets
from vbmix.estimators import filling
from vbmix.estimators.base import count_or_auto, to_key
from vbmix.estimators.filling import as_array, decoded, were_missing, with_columns
from vbmix.estimators.tables import JobEstimator
from vbmix.jobs.censoring.bounds import GapBounds
from vbmix.jobs.impute.constraints import Shift
from vbmix.jobs.impute.fit import impute
from vbmix.jobs.impute.result import ImputerFit
from vbmix.jobs.impute.validation import HIDDEN_SHARE, FillCheck, check_fills
from vbmix.jobs.request import Request
from vbmix.student.result import StudentFit

FILLS = ("mean", "typical")
# One for all columns, one for each, or some by name or position.
Bound = Numbers | Sequence[float | None] | Mapping[str, float] | Mapping[int, float]


@former_attributes(_fitted_filler="_result")
@dataclass(eq=False, repr=False)
class MixtureImputer(OneToOneFeatureMixin, TransformerMixin, JobEstimator):
    """Fill missing cells with values that their columns can hold, from an ensemble of mixtures.

    Args:
        n_components: of each mixture. "auto" takes 6 to 24, more for a longer table; or with factor
            covariances, 1 to 8.
        fill: "mean", the conditional mean, which has the least squared error; or "typical", the
            median, which has the least absolute error and is whole in a column of whole numbers.
            Categories get their likeliest level either way.
        min_value: a lower bound on fills, intervals and draws: a number, (d,), or a dict by name or
            position. None leaves only the bounds in `schema_`. Draws are truncated to it. If it
            excludes most of a column's observed cells, the gaps there are fitted as censored.
        max_value: an upper bound, in the same forms.
        add_indicator: append a boolean column for each one that had gaps or intervals in `fit`,
            true in those cells.
        categorical: names or positions of categories that are coded as numbers. Text, categorical
            and boolean columns always are categories.
        schema: a whole `vbmix.Schema`, or a dict with a kind or `vbmix.Column` for some of the
            columns. None infers it.
        weight_type: "survey" scales `sample_weight` to Kish's effective sample size, and
            "frequency" leaves it. None leaves it too, but warns if it averages over 10.
        covariance_type: "full", "tied", "diag", "spherical" or "factor". "auto" is "factor" for
            over 40 columns of numbers, and otherwise "full".
        n_init: the starts of `fit_`. None means 1 under "auto" or on a wide table, and else 10.
        max_iter: its most passes. None means 1000.
        tol: stop when a pass changes its bound by less than this per row. None means 1e-3, or more
            on a wide table.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        indicator_features_: the positions of the columns that had gaps.
        n_components_: the number of components of `fit_` that are in use.
        schema_: the `vbmix.Schema` that says how each column was taken.
        result_: the whole `vbmix.ImputerFit`, to save or to use under `jax.jit`.
        fit_: one `vbmix.StudentFit`, which says what cells are no guide to the others.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> filled = vbmix.estimators.MixtureImputer(random_state=0).fit_transform(x)
        >>> print(np.isnan(filled).sum(), filled[0, 1].round())
        0 -3.0
    """

    n_components: int | str = "auto"
    _: KW_ONLY
    fill: str = "mean"
    min_value: Bound | None = None
    max_value: Bound | None = None
    add_indicator: bool = False
    fit_: StudentFit = field(init=False)

    @property
    def result_(self) -> ImputerFit:
        """All that was fitted, as `vbmix.fit_imputer` returns it, with this imputer's bounds."""
        check_is_fitted(self)
        if not isinstance(result := self._imputations(), ImputerFit):
            raise AttributeError("This imputer was fitted before result_ existed. Fit it again.")
        return result

    @in_float64
    def fit(
        self,
        X: TableLike,
        y: Targets | None = None,
        sample_weight: RowValues | None = None,
        groups: Targets | None = None,
    ) -> Self:
        """Fit to (n, d) `X`, a frame or an array. `y` is ignored.

        Rows with the same one of the (n,) `groups` are held out together.
        """
        table = self._validate(X, reset=True)
        result = self._fit_result(self._job_request(table, sample_weight, groups))
        self.indicator_features_ = np.flatnonzero(
            np.isnan(exact(table)).any(axis=0) & ~unused(result.schema, table.shape[1])
        )
        self._adopt(result.base_fit)
        self._result = to_numpy(result)
        return self

    @in_float64
    def transform(self, X: TableLike) -> np.ndarray:
        """(n, d) `X` with its gaps filled and every other cell unchanged."""
        table = self._validate(X)
        filled = self._filled(table)
        if (library := self._library()) is None:
            result = as_array(X, filled, self.schema_)
        else:
            # As elsewhere in scikit-learn, the annotation leaves `set_output` aside.
            result = cast(np.ndarray, filling.as_frame(X, filled, self.schema_, library))
        if not self.add_indicator:
            return result
        flags = were_missing(X, table, self.schema_)[:, self._indicated()]
        return with_columns(result, flags, self.get_feature_names_out()[table.shape[1] :])

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """(columns of the output,) the names of the input, and then those of any indicators."""
        names = super().get_feature_names_out(input_features)
        flagged = names[self._indicated()] if self.add_indicator else ()
        return np.array([*names, *(f"missingindicator_{name}" for name in flagged)], object)

    @in_float64
    def impute_sd(self, X: TableLike) -> np.ndarray:
        """(n, d) standard deviation of each missing cell; 0 where observed."""
        X = self._validate(X)
        return np.array(self._imputations().impute_sd(X))

    @in_float64
    def impute_interval(self, X: TableLike, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper (n, d) ends of a central interval for each cell; categories are codes."""
        X = self._validate(X)
        lower, upper = self._imputations().impute_interval(X, level)
        return np.array(lower), np.array(upper)

    @overload
    def impute_multiple(
        self, X: np.ndarray, n_imputations: int = 20, *, shift: Shift | None = None
    ) -> np.ndarray: ...
    @overload
    def impute_multiple(
        self,
        X: TableLike,
        n_imputations: int = 20,
        *,
        shift: Shift | None = None,
        as_frame: Literal[True],
    ) -> list[DataFrame]: ...
    @overload
    def impute_multiple(
        self,
        X: TableLike,
        n_imputations: int = 20,
        *,
        shift: Shift | None = None,
        as_frame: bool = False,
    ) -> np.ndarray | list[DataFrame]: ...
    @in_float64
    def impute_multiple(
        self,
        X: TableLike,
        n_imputations: int = 20,
        *,
        shift: Shift | None = None,
        as_frame: bool = False,
    ) -> np.ndarray | list[DataFrame]:
        """(n_imputations, n, d) completed tables. Combine their analyses with `vbmix.pool`.

        Args:
            X: (n, d) a frame or an array, or `Intervals` of either.
            n_imputations: the number of tables.
            shift: moves the drawn numbers of some columns, as far as they stay legal, for a
                sensitivity analysis. It is a dict by name or position, or (d,).
            as_frame: return a list of frames like `X`, as formulas need. A frame with categories
                other than booleans gives one anyway.
        """
        if as_frame and not checks.is_frame(holder(X)):
            kind = type(holder(X)).__name__
            raise ValueError(f"as_frame=True needs X to be a frame, not a {kind}.")
        table, key = self._validate(X), to_key(self.random_state)
        if shift is None:
            draws = np.array(self._imputations().impute_multiple(key, table, n_imputations))
        else:
            draws = np.array(self.result_.impute_multiple(key, table, n_imputations, shift=shift))
        # Flags beside numbers are still a table of numbers.
        flags_only = all(isinstance(v, bool) for column in self.schema_ for v in column.levels)
        if as_frame or (checks.is_frame(holder(X)) and not flags_only):
            return [filling.as_frame(X, draw, self.schema_) for draw in draws]
        return np.stack([as_array(X, draw, self.schema_) for draw in draws])

    @in_float64
    def sample(self, n_samples: int = 1) -> np.ndarray | DataFrame:
        """(n_samples, d) synthetic rows, with levels in place of codes; a frame after `set_output`.

        They are as legal as imputed rows. A column that was set aside is left empty.
        """
        checks.check_count("n_samples", n_samples)
        rows = np.array(self.result_.sample(to_key(self.random_state), n_samples))
        if (library := self._library()) is None:
            return decoded(rows, self.schema_)
        parts = zip(super().get_feature_names_out(), self.schema_, rows.T, strict=True)
        columns = {name: column.decode(cells).tolist() for name, column, cells in parts}
        return nw.from_dict(columns, backend=library).to_native()

    @in_float64
    def check(self, X: TableLike, share: float = HIDDEN_SHARE) -> FillCheck:
        """Hide this `share` of each column's observed cells, fit a copy, and score its fills.

        Returns each column's error beside that of its median or commonest level. Print it, or pass
        it to `pandas.DataFrame`. This imputer is left as it was, fitted or not.
        """
        copy = clone(self)

        def fill(request: Request) -> np.ndarray:
            copy._result = copy._fit_result(request)
            return copy._adopt(copy._result.base_fit)._filled(request.cells)

        return check_fills(copy._request(copy._validate(X, reset=True), None), fill, share)

    def _library(self) -> Literal["pandas", "polars"] | None:
        chosen = getattr(self, "_sklearn_output_config", {})  # where `set_output` keeps it
        library = chosen.get("transform", get_config()["transform_output"])
        return library if library in ("pandas", "polars") else None

    def _indicated(self) -> np.ndarray:
        if not hasattr(self, "indicator_features_"):
            raise ValueError("This imputer was fitted before add_indicator existed. Fit it again.")
        return self.indicator_features_

    def _fit_result(self, request: Request) -> ImputerFit:
        assert request.schema is not None
        checks.check_choice("fill", self.fill, FILLS)
        within(request.schema, self.min_value, self.max_value)  # refuses bad bounds before the work
        if (bounds := self._gap_bounds(request.schema)) is not None:
            bounds = bounds.judged_by(request.cells)
            request = request.replace(source=bounds.censored(request.cells))
        result = impute(request, count_or_auto("n_components", self.n_components))
        return result.replace(gap_bounds=bounds)

    def _gap_bounds(self, schema: Schema, fitted: GapBounds | None = None) -> GapBounds | None:
        given = ("min_value", self.min_value, -np.inf), ("max_value", self.max_value, np.inf)
        ends = np.array([_per_column(name, own, schema, none) for name, own, none in given])
        bounded = np.isfinite(ends) & [column.is_numeric for column in schema]
        censoring = fitted.censoring if fitted else ()
        lower, upper = np.where(bounded, ends, np.nan)
        return GapBounds(lower, upper, censoring) if bounded.any() else None

    def _imputations(self) -> ImputerFit | StudentFit:  # an imputer pickled by 0.1 has a single fit
        if hasattr(self, "_result"):
            schema = within(self.schema_, self.min_value, self.max_value)
            bounds = self._gap_bounds(schema, self._result.gap_bounds)
            return self._result.replace(base_fit=self.fit_, schema=schema, gap_bounds=bounds)
        if self.fill != "mean" or self.min_value is not None or self.max_value is not None:
            raise ValueError(
                "This imputer was fitted before fill and bounds existed. Fit it again."
            )
        return self.fit_

    def _filled(self, table: HostCells) -> np.ndarray:
        checks.check_choice("fill", self.fill, FILLS)
        result = self._imputations()
        if isinstance(result, ImputerFit) and self.fill == "typical":
            return np.asarray(result.impute(table, True))
        return np.array(result.impute(table))

    def _publish(self) -> None:
        self.n_components_ = int(self.fit_.n_clusters)


def within(schema: Schema, min_value: Bound | None, max_value: Bound | None) -> Schema:
    """`schema` with its bounds tightened. Where they contradict the user's, the user's hold."""
    least = _per_column("min_value", min_value, schema, -np.inf)
    most = _per_column("max_value", max_value, schema, np.inf)
    columns = list(schema)
    for position, column in enumerate(columns):
        low, high = least[position], most[position]
        if low > high or low == np.inf or high == -np.inf:
            raise ValueError(
                f"No value lies between min_value ({low:g}) and max_value ({high:g}) in column "
                f"{checks.label(position, schema.names)}."
            )
        if column.is_numeric:
            lower, upper = column.bounds
            lower = max(lower, low) if lower <= high else low
            upper = min(upper, high) if upper >= low else high
            lower, upper = (end if np.isfinite(end) else None for end in (lower, upper))  # type: ignore[assignment]
            columns[position] = dataclasses.replace(column, lower=lower, upper=upper)
    return Schema(tuple(columns))


def _per_column(name: str, given: Bound | None, schema: Schema, unbounded: float) -> np.ndarray:
    if given is None or isinstance(given, Mapping):
        listed: list[float | None] = [None] * len(schema)
        for key, bound in (given or {}).items():
            position = checks.position_of(key, schema.names, len(schema))
            if not schema[position].is_numeric:
                raise ValueError(f"{name} bounds numbers, and column {key!r} holds none.")
            listed[position] = bound
        given = listed
    try:
        bounds = np.broadcast_to(np.array(given, float), len(schema))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, one for each of the {len(schema)} columns, or a dict of "
            f"them, not {given!r}."
        ) from None
    return np.where(np.isnan(bounds), unbounded, bounds)
