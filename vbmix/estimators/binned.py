"""The bin-marginal mixture as a scikit-learn estimator."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Self

import numpy as np

from vbmix.binned import model
from vbmix.binned.counts import BinCounts
from vbmix.binned.result import BinMarginalFit
from vbmix.core import checks
from vbmix.core.runtime.jit import in_float64
from vbmix.core.warm_start import Start
from vbmix.estimators.base import DensityEstimator, to_key
from vbmix.jobs.model_selection import fit_binned
from vbmix.jobs.request import Request


@dataclass(eq=False, repr=False)
class BinMarginalMixture(DensityEstimator):
    """A diagonal Gaussian mixture fitted to each column's histogram, for huge imbalanced tables.

    Args:
        n_components: K.
        n_bins: bins for each column, at least 4K - 1.
        refine: whether to finish with passes over the raw rows; "auto" does if the fit is ambiguous
            or there are at most 100,000.
        n_init: the number of starts. None means 1.
        max_iter: the most passes over the histograms. None means 1000.
        tol: stop when such a pass changes the objective by less than this per row. None means 1e-8.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        weights_: (K,) the shares of the clusters.
        means_: (K, d) their centres.
        covariances_: (K, d) the diagonals of their covariances.
        criterion_: the penalised objective for choosing K; higher is better.
        fit_: the `vbmix.BinMarginalFit`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> mixture = vbmix.estimators.BinMarginalMixture(2, refine=False, random_state=0)
        >>> print(mixture.fit(x[100:]).weights_.round(1))  # clusters of 200 and 100 rows
        [0.7 0.3]
    """

    n_components: int = 2
    _: KW_ONLY
    n_bins: int = 100
    refine: bool | str = "auto"
    fit_: BinMarginalFit = field(init=False)

    @in_float64
    def fit_counts(self, counts: BinCounts) -> Self:
        """Fit to counts made elsewhere, such as from a stream. There are no rows to refine on."""
        self._adopt_shape(counts)
        result = Request(to_key(self.random_state), counts, **self._loop()).fit(self._model())
        return self._adopt(result)

    def _adopt_shape(self, counts: BinCounts) -> None:
        self.n_features_in_ = counts.n_columns
        self.__dict__.pop("feature_names_in_", None)
        if counts.columns:
            self.feature_names_in_ = np.array(counts.columns, object)

    def _solve(self, request: Request, start: Start | None) -> BinMarginalFit:
        checks.check_choice("refine", self.refine, ("auto", True, False))
        settings = self._model()
        return fit_binned(request, settings.n_components, settings.n_bins, self.refine)

    def _model(self) -> model.BinMarginalMixture:
        return model.BinMarginalMixture(**self._model_settings("refine"))

    def _publish(self) -> None:
        super()._publish()
        result = self.fit_
        self.covariances_, self.criterion_ = np.array(result.variances), float(result.criterion)
