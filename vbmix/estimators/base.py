"""What the estimators share: validation, and turning a status into a warning."""

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from vbmix._renaming import current_fields
from vbmix.core import checks
from vbmix.core.columns.containers import holder, is_raw, unlisted
from vbmix.core.columns.dataframes import as_cells, without_intervals
from vbmix.core.columns.intervals import HostCells, Intervals, is_missing
from vbmix.core.columns.schema import Schema, unused
from vbmix.core.model import Model
from vbmix.core.pytree import to_numpy
from vbmix.core.result import Fit
from vbmix.core.run import Status
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import RowValues, Seed, TableLike, Targets
from vbmix.core.warm_start import Start, check_columns
from vbmix.estimators.filling import as_array
from vbmix.jobs.request import Request

if TYPE_CHECKING:
    from vbmix import BinMarginalFit, GTMFit, LaplaceFit, StudentFit


def to_key(random_state: Seed) -> jax.Array:
    """An integer seeds `jax.random.key` directly, so an estimator matches `vbmix.fit`."""
    generator = check_random_state(random_state)
    seed = random_state if isinstance(random_state, Integral) else generator.randint(2**31 - 1)
    if jax.config.values["jax_default_prng_impl"] == "threefry2x32":
        # The same key, with no compile.
        return jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)))
    return jax.random.key(int(seed))


def count_or_auto(name: str, value: int | str) -> int | None:
    """A number of components, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    checks.check_count(f'{name}, unless it is "auto",', value)
    return int(value)


@dataclass(eq=False, repr=False, kw_only=True)
class MixtureEstimator(BaseEstimator):
    """Wraps a vbmix model. After fitting, `fit_` is the result of `vbmix.fit`."""

    n_init: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    random_state: Seed = None
    _schema: Schema | None = field(default=None, init=False)  # of the table that is being fitted
    _takes_intervals: ClassVar[bool] = False

    @in_float64
    def fit(
        self, X: TableLike, y: Targets | None = None, sample_weight: RowValues | None = None
    ) -> Self:
        """Fit to (n, d) `X`, in which NaN is missing. `y` is ignored."""
        start = getattr(self, "means_init", None)
        if getattr(self, "warm_start", False):
            start = getattr(self, "fit_", start)
        check_columns(start, checks.column_names(X))
        X = self._validate(X, reset=True)
        return self._adopt(self._solve(self._request(X, sample_weight), start))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that is newer than the pickle is left at its class's default."""
        super().__setstate__(current_fields(type(self), state))

    def _model(self) -> Model:
        raise NotImplementedError

    def _publish(self) -> None:
        """Set the fitted attributes that are particular to this estimator."""

    def _solve(self, request: Request, start: Start | None) -> Fit:
        return request.fit(self._model(), start=start)

    def _request(self, X: HostCells, sample_weight: RowValues | None) -> Request:
        covariance = getattr(self, "covariance_type", "full")
        weights = self._weights(X, sample_weight)
        return Request(
            to_key(self.random_state), X, self._schema, weights, covariance, **self._loop()
        )

    def _loop(self) -> dict[str, Any]:
        return {"n_init": self.n_init, "max_iter": self.max_iter, "tol": self.tol}

    def _model_settings(self, *own: str) -> dict[str, Any]:
        """The parameters that are neither the loop's nor, being in `own`, this estimator's."""
        others = {*self._loop(), "random_state", "means_init", "warm_start", *own}
        return {k: value for k, value in self.get_params(deep=False).items() if k not in others}

    def _adopt(self, result: Fit) -> Self:
        status = Status(int(result.status))
        if not status.is_usable:
            raise ValueError(f"The fit failed. {status.message}")
        if status != Status.CONVERGED:
            warnings.warn(status.message, ConvergenceWarning, stacklevel=4)
        self.fit_ = to_numpy(result.replace(columns=self._names()))
        self.converged_ = status == Status.CONVERGED
        self.n_iter_ = int(result.n_iter)
        self.objective_ = float(result.objective)
        self._publish()
        return self

    def _names(self) -> tuple[str, ...] | None:
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else tuple(map(str, names))

    def _validate(self, X: TableLike, *, reset: bool = False) -> HostCells:
        if reset:
            self.__dict__.pop("fit_", None)  # a refit that fails must not leave the old fit behind
        else:
            check_is_fitted(self)
        checks.check_container(X := unlisted(X))
        if is_raw(X) or isinstance(X, Intervals):  # scikit-learn would read text by another rule
            validate_data(self, holder(X), reset=reset, skip_check_array=True)
            cells = as_cells(X, fitting=reset)
            if not self._takes_intervals:
                without_intervals(cells, checks.column_names(X), subject=type(self).__name__)
            return jax.tree.map(lambda end: np.asarray(end, np.float64), cells)
        try:
            return validate_data(
                self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"
            )
        except ValueError as error:
            if "infinity" in str(error):
                checks.as_table(X)  # says which cell
            raise

    def _weights(self, X: HostCells, sample_weight: RowValues | None) -> np.ndarray | None:
        """Check the weights, and the columns while their names are at hand."""
        observed = ~is_missing(X).all(axis=0) | unused(self._schema, X.shape[1])
        checks.check_columns_observed(observed, self._names())
        if sample_weight is None:
            return None
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        return checks.as_weights(weights, len(X))


class DensityEstimator(DensityMixin, MixtureEstimator):
    """An estimator with the methods of scikit-learn's `GaussianMixture`, and `impute`."""

    fit_: "StudentFit | LaplaceFit | GTMFit | BinMarginalFit"

    def fit_predict(
        self, X: TableLike, y: Targets | None = None, sample_weight: RowValues | None = None
    ) -> np.ndarray:
        """Fit, then return the (n,) most probable clusters of the same rows."""
        return self.fit(X, y, sample_weight).predict(X)

    @in_float64
    def predict(self, X: TableLike) -> np.ndarray:
        """(n,) most probable cluster of each row."""
        X = self._validate(X)
        return np.array(self.fit_.predict(X))

    @in_float64
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(n, K) probability of each cluster."""
        X = self._validate(X)
        return np.array(self.fit_.predict_proba(X))[:, : len(self.weights_)]

    @in_float64
    def score_samples(self, X: TableLike) -> np.ndarray:
        """(n,) log density of each row's observed cells."""
        X = self._validate(X)
        return np.array(self.fit_.log_prob(X))

    def score(
        self, X: TableLike, y: Targets | None = None, sample_weight: RowValues | None = None
    ) -> float:
        """Mean log density of the rows."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    @in_float64
    def aic(self, X: TableLike) -> float:
        """Akaike's criterion on `X`. Lower is better."""
        X = self._validate(X)
        return float(self.fit_.aic(X))

    @in_float64
    def bic(self, X: TableLike) -> float:
        """Schwarz's criterion on `X`. Lower is better."""
        X = self._validate(X)
        return float(self.fit_.bic(X))

    @in_float64
    def icl(self, X: TableLike) -> float:
        """`bic`, plus a charge for clusters that overlap."""
        X = self._validate(X)
        return float(self.fit_.icl(X))

    @in_float64
    def impute(self, X: TableLike) -> np.ndarray:
        """(n, d) `X` with its gaps at their conditional means or likeliest levels."""
        table = self._validate(X)
        schema = self.fit_.schema or Schema.from_levels([0] * table.shape[1])
        return as_array(X, np.array(self.fit_.impute(table)), schema)

    @in_float64
    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """(n_samples, d) new rows and (n_samples,) their clusters, -1 for a background."""
        check_is_fitted(self)
        rows, labels = self.fit_.sample_with_labels(to_key(self.random_state), n_samples)
        return np.array(rows), np.array(labels)

    def _publish(self) -> None:
        self.weights_, self.means_ = np.array(self.fit_.weights), np.array(self.fit_.means)
