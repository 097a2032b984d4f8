"""Supervised and semi-supervised classification with a Student mixture."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from vbmix.core import checks
from vbmix.estimators.base import MixtureEstimator, in_float64
from vbmix.student.model import StudentMixture


class MixtureClassifier(ClassifierMixin, MixtureEstimator):
    """Discriminant analysis that withstands outliers and missing cells, and uses unlabelled rows.

    A label of -1, None or NaN is unknown. If -1 and one other value are the only labels, they are
    taken as two classes, unless `n_new_classes` is set.

    Parameters
    ----------
    components_per_class : int, default=1
        Components that a class does not need empty themselves.
    n_new_classes : int, default=0
        Classes that unlabelled rows are free to form. They follow the largest numeric label, or
        are called "new 1", "new 2", ...
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    n_init, max_iter, tol : default=None
        As for `vbmix.fit`.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    classes_, converged_, n_iter_, fit_
    """

    def __init__(
        self,
        components_per_class: int = 1,
        *,
        n_new_classes: int = 0,
        covariance_type: str = "full",
        n_init: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.components_per_class = components_per_class
        self.n_new_classes = n_new_classes
        self.covariance_type = covariance_type
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @in_float64
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:  # type: ignore[override]
        """Fit to (n, d) `X`, in which NaN is missing, and (n,) labels `y`."""
        checks.check_count("components_per_class", self.components_per_class)
        checks.check_count("n_new_classes", self.n_new_classes, minimum=0)
        if y is None:
            raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
        X, y = self._validate(X, reset=True), _as_targets(y)
        check_consistent_length(X, y)
        known = self._known(y)
        if not known.any():
            raise ValueError("No row has a label. To cluster, use StudentMixture.")
        named = np.array(y[known].tolist()) if not isinstance(y[known][0], str) else y[known]
        if named.dtype.kind == "f" and np.isinf(named).any():
            raise ValueError("Input y contains infinity.")
        check_classification_targets(named)
        labels = np.full(len(y), -1)
        classes, labels[known] = np.unique(named, return_inverse=True)
        self.classes_ = self._with_new_classes(classes)
        result = self._solve(X, weights=self._weights(X, sample_weight), labels=labels)
        return self._adopt(result.replace(classes=tuple(map(str, self.classes_))))

    @in_float64
    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes) probabilities, in the order of `classes_`."""
        X = self._validate(X)
        return self.fit_.predict_proba(X)

    def predict(self, X: Any) -> np.ndarray:
        """(n,) most probable class."""
        winners = self.predict_proba(X).argmax(axis=1)
        return self.classes_[winners]

    def _model(self) -> StudentMixture:
        return StudentMixture(
            len(self.classes_) * self.components_per_class,
            components_per_class=self.components_per_class,
            covariance=self.covariance_type,
        )

    def _known(self, y: np.ndarray) -> np.ndarray:
        present = np.array([not checks.is_missing_value(label) for label in y])
        marked = np.array([ok and label == -1 for ok, label in zip(present, y, strict=True)], bool)
        binary = len(set(y[present & ~marked])) == 1 and not self.n_new_classes
        return present if binary and y.dtype != object else present & ~marked

    def _with_new_classes(self, classes: np.ndarray) -> np.ndarray:
        numbers = np.arange(1, self.n_new_classes + 1)
        if not self.n_new_classes:
            return classes
        if classes.dtype.kind in "biuf":
            return np.concatenate([classes, classes.max() + numbers])
        return np.concatenate([classes, [f"new {number}" for number in numbers]])


def _as_targets(y: Any) -> np.ndarray:
    # NumPy would turn the -1 in a list of strings into "-1".
    mixed = isinstance(y, list) and len(set(map(type, y))) > 1
    return column_or_1d(np.array(y, object) if mixed else np.asarray(y), warn=True)
