"""Outlier detection with a Student mixture."""

from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Self, cast

import numpy as np
from jax import Array
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from vbmix.core import checks
from vbmix.core.pytree import to_numpy
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import RowValues, TableLike, Targets
from vbmix.estimators.base import count_or_auto
from vbmix.estimators.filling import decoded
from vbmix.estimators.tables import JobEstimator
from vbmix.jobs.detect.fit import detect
from vbmix.jobs.detect.result import DetectorFit, Ranking
from vbmix.student.cellwise.flags import Cells
from vbmix.student.predict.outliers import Outliers
from vbmix.student.result import StudentFit


@dataclass(eq=False, repr=False)
class MixtureOutlierDetector(OutlierMixin, JobEstimator):
    """Rank and flag strange rows, scattered or in micro-clusters, and find wrong cells.

    Args:
        n_components: of the detailed fit; "auto" takes up to 10, from one start.
        level: the share of ordinary rows that may be flagged for their tail probability.
        categorical: names or positions of categories that are coded as numbers. Text, categorical
            and boolean columns always are categories.
        schema: a whole `vbmix.Schema`, or a dict with a kind or `vbmix.Column` for some of the
            columns. None infers it.
        weight_type: "survey" scales `sample_weight` to Kish's effective sample size, and
            "frequency" leaves it. None leaves it too, but warns if it averages over 10.
        covariance_type: "full", "tied", "diag", "spherical" or "factor". "auto" is "factor" for
            over 40 columns of numbers, and otherwise "full".
        n_init: the starts of the detailed fit. None means 1 under "auto" or on a wide table, and
            otherwise 10.
        max_iter: its most passes. None means 1000.
        tol: stop when a pass changes the bound by less than this per row. None means 1e-3, or more
            on a wide table.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        offset_: log(level); `decision_function` is `score_samples` less this.
        ranking_: the `members`, `references` and `seed` of `result_`.
        schema_: the `vbmix.Schema` that says how each column was taken.
        result_: the whole `vbmix.DetectorFit`, to save or to use under `jax.jit`.
        fit_: its detailed fit alone, a `vbmix.StudentFit`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> detector = vbmix.estimators.MixtureOutlierDetector(random_state=0).fit(x)
        >>> x[1] = [30, -30]
        >>> print(detector.predict(x)[:3])
        [ 1 -1  1]
    """

    n_components: int | str = "auto"
    _: KW_ONLY
    level: float = 0.01
    fit_: StudentFit = field(init=False)
    _keeps_unseen_levels: ClassVar[bool] = True

    @property
    def offset_(self) -> float:
        """log(level). It follows `set_params`, unless another offset has been assigned."""
        check_is_fitted(self)
        checks.check_probability("level", self.level)
        return self.__dict__.get("offset_", float(np.log(self.level)))

    @offset_.setter
    def offset_(self, offset: float) -> None:
        self.__dict__["offset_"] = offset

    def set_params(self, **parameters: object) -> Self:
        """As for any estimator. A new `level` takes effect at once: it plays no part in fitting."""
        if "level" in parameters:
            self.__dict__.pop("offset_", None)
        return super().set_params(**parameters)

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
        checks.check_probability("level", self.level)
        count = count_or_auto("n_components", self.n_components)
        request = self._job_request(self._validate(X, reset=True), sample_weight, groups)
        self.__dict__.pop("offset_", None)
        result = to_numpy(detect(request, count))
        self._adopt(result.base_fit)
        self.ranking_ = Ranking(result.members, None) if result.members else None
        kept = "cell_model", "conformal", "intervals"
        self._calibration = {name: getattr(result, name) for name in kept}
        return self

    @property
    def result_(self) -> DetectorFit:
        """All that was fitted, as `vbmix.fit_detector` returns it."""
        return self._result().with_gap_reference()

    @in_float64
    def outliers(self, X: TableLike) -> Outliers:
        """(n,) latent scales, tail and background probabilities, and flags as in `predict`."""
        X = self._validate(X)
        flag = cast(Array, self._result().log_p_value(X) < self.offset_)
        return self.fit_.outliers(self._result()._table(X)[0], self.level)._replace(flag=flag)

    @in_float64
    def cells(self, X: TableLike) -> Cells:
        """(n, d) `flag`, `expected` and `deviation` of each cell, given the rest of its row.

        A category's expected value is a level, so with text `expected` is an array of objects.
        """
        X = self._validate(X)
        cells = self._result().cells(X)
        return cells._replace(expected=cast(Array, decoded(np.array(cells.expected), self.schema_)))

    @in_float64
    def score_samples(self, X: TableLike) -> np.ndarray:
        """(n,) the log of how rarely an ordinary row with such gaps looks as strange."""
        X = self._validate(X)
        return np.asarray(self._result().log_p_value(X))

    def decision_function(self, X: TableLike) -> np.ndarray:
        """(n,) negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: TableLike) -> np.ndarray:
        """(n,) -1 for an outlier and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _result(self) -> DetectorFit:
        check_is_fitted(self)
        ranking = getattr(self, "ranking_", None) or ()  # an estimator pickled by 0.1 has none
        return DetectorFit(self.fit_, *ranking).replace(
            level=self.level, **getattr(self, "_calibration", {})
        )
