"""Supervised and semi-supervised classification with a Student mixture."""

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from vbmix.core import checks
from vbmix.core.runtime.jit import in_float64
from vbmix.core.types import Numbers, RowValues, TableLike, Targets
from vbmix.estimators.base import count_or_auto
from vbmix.estimators.tables import JobEstimator
from vbmix.jobs.classify import ClassifierFit, classify, with_shares


@dataclass(eq=False, repr=False)
class MixtureClassifier(ClassifierMixin, JobEstimator):
    """Discriminant analysis that withstands outliers and missing cells, and uses unlabelled rows.

    Args:
        components_per_class: "auto" stacks mixtures of one and of several components to a class,
            with weights that are learned by cross-validation. A number fits one mixture. Components
            that a class does not need empty themselves.
        n_new_classes: classes that unlabelled rows are free to form. They follow the largest
            numeric label, or are called "new 1", "new 2", ... With any, "auto" means one mixture of
            one component each.
        priors: (classes,) or a dict: the shares of the classes among the rows to be predicted. None
            takes those in training.
        class_weight: a dict of factors for those shares, or "balanced" for equal shares. It leaves
            the densities alone, which `sample_weight` does not. None changes nothing.
        unlabeled: the label that means unknown, as None and NaN always do. If -1 and one other
            number are the only labels, they are taken as two classes, unless `n_new_classes` is
            set.
        categorical: names or positions of categories that are coded as numbers. Text, categorical
            and boolean columns always are categories.
        schema: a whole `vbmix.Schema`, or a dict with a kind or `vbmix.Column` for some of the
            columns. None infers it.
        weight_type: "survey" scales `sample_weight` to Kish's effective sample size, and
            "frequency" leaves it. None leaves it too, but warns if it averages over 10.
        covariance_type: "full", "tied", "diag", "spherical" or "factor". "auto" is "factor" for
            over 40 columns of numbers, and otherwise "full".
        n_init: the starts of the base fit. None means 1 for a stack or a wide table, and else 10.
        max_iter: its most passes. None means 1000.
        tol: stop when a pass changes the bound by less than this per row. None means 1e-4 for a
            stack and 1e-6 for one mixture, or more on a wide table.
        random_state: an integer, which gives the fit of `jax.random.key` with that seed; a
            `RandomState`; or None for NumPy's global one.

    Attributes:
        classes_: (classes,) the sorted labels, and then any new classes.
        schema_: the `vbmix.Schema` that says how each column was taken.
        result_: the `vbmix.ClassifierFit`, to save or to use under `jax.jit`.
        fit_: the same, except that it predicts places in `classes_`.
        objective_: the objective of `fit_`, a total over the rows.
        converged_: whether it settled within `max_iter` passes.
        n_iter_: the number of passes taken.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the table had any.

    Examples:
        >>> classifier = vbmix.estimators.MixtureClassifier(random_state=0).fit(x, y)
        >>> print(classifier.classes_, classifier.score(x, y) > 0.99)
        [0 1] True
    """

    components_per_class: int | str = "auto"
    _: KW_ONLY
    n_new_classes: int = 0
    priors: Numbers | Mapping[Any, float] | str | None = None
    class_weight: Mapping[Any, float] | str | None = None
    unlabeled: object = -1
    fit_: ClassifierFit = field(init=False)

    @property
    def result_(self) -> ClassifierFit:
        """All that was fitted, as `vbmix.fit_classifier` returns it."""
        check_is_fitted(self)
        if self.classes_.dtype.kind not in "biuf" or not isinstance(self.fit_, ClassifierFit):
            return self.fit_
        values = self.classes_ if self.classes_.dtype == bool else self.classes_.astype(int)
        return self.fit_.replace(class_values=values)

    @in_float64
    def fit(  # type: ignore[override]
        self,
        X: TableLike,
        y: Targets,
        sample_weight: RowValues | None = None,
        groups: Targets | None = None,
    ) -> Self:
        """Fit to (n, d) `X`, in which NaN is missing, and (n,) labels `y`.

        Rows with the same one of the (n,) `groups` are held out together.
        """
        count = count_or_auto("components_per_class", self.components_per_class)
        checks.check_count("n_new_classes", self.n_new_classes, minimum=0)
        if y is None:
            raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
        X, y = self._validate(X, reset=True), _as_targets(y)
        check_consistent_length(X, y)
        known = self._known(y)
        if y.dtype.kind in "if" and (n_marked := np.sum(~known & (y == -1))):
            warnings.warn(
                f"{n_marked} rows with the label -1 are taken as unlabelled. If -1 is a class, "
                "pass unlabeled=None. To silence this, mark unlabelled rows with NaN.",
                stacklevel=3,
            )
        if not known.any():
            raise ValueError("No row has a label. To cluster, use MixtureClusterer.")
        named = _in_own_type(y[known])
        if named.dtype.kind == "f" and np.isinf(named).any():
            raise ValueError("Input y contains infinity.")
        check_classification_targets(named)
        labels = np.full(len(y), -1)
        classes, labels[known] = np.unique(named, return_inverse=True)
        self.classes_ = self._with_new_classes(classes)
        request = self._job_request(X, sample_weight, groups)
        priors, factors = self._priors(), self._class_factors()
        if request.weights is not None and self.weight_type is None:
            _warn_unless_counts(checks.as_weights(request.weights, len(X)))
        result = classify(request, labels, tuple(map(str, self.classes_)), count)
        return self._adopt(with_shares(result, priors, factors))

    @in_float64
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(n, classes) probabilities, in the order of `classes_`."""
        X = self._validate(X)
        return np.array(self.fit_.predict_proba(X))

    def predict(self, X: TableLike) -> np.ndarray:
        """(n,) most probable class."""
        winners = self.predict_proba(X).argmax(axis=1)
        return self.classes_[winners]

    def score(self, X: TableLike, y: Targets, sample_weight: RowValues | None = None) -> float:
        """Accuracy on the rows that have a label."""
        predicted, y = self.predict(X), _as_targets(y)
        check_consistent_length(predicted, y, sample_weight)
        known = _present(y)
        if self.unlabeled not in self.classes_.tolist():
            known &= ~self._marked(y)
        if not known.any():
            raise ValueError("No row has a label, so there is nothing to score.")
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(
            accuracy_score(_in_own_type(y[known]), predicted[known], sample_weight=weights)
        )

    def _known(self, y: np.ndarray) -> np.ndarray:
        present, marked = _present(y), self._marked(y)
        binary = len(set(y[present & ~marked])) == 1 and not self.n_new_classes
        signed = binary and y.dtype != object and self.unlabeled == -1
        return present if signed else present & ~marked

    def _marked(self, y: np.ndarray) -> np.ndarray:
        pairs = zip(_present(y), y.tolist(), strict=True)
        return np.array([present and label == self.unlabeled for present, label in pairs], bool)

    def _priors(self) -> np.ndarray | None:
        if self.priors is None:
            return np.ones(len(self.classes_)) if self._is_balanced() else None
        priors = self._per_class("priors", self.priors, np.nan)
        if not np.isclose(priors.sum(), 1, atol=1e-3):
            raise ValueError(f"priors must sum to 1, not {priors.sum():g}.")
        return priors

    def _class_factors(self) -> np.ndarray | None:
        if self._is_balanced() and self.priors is not None:
            raise ValueError('class_weight="balanced" sets equal priors, so leave priors out.')
        if self.class_weight is None or self._is_balanced():
            return None
        if not isinstance(self.class_weight, Mapping):
            raise ValueError(
                f'class_weight must be "balanced" or a dict, not {self.class_weight!r}.'
            )
        return self._per_class("class_weight", self.class_weight, 1)

    def _is_balanced(self) -> bool:
        return isinstance(self.class_weight, str) and self.class_weight == "balanced"

    def _per_class(
        self, name: str, given: Numbers | Mapping[Any, float] | str | None, default: float
    ) -> np.ndarray:
        classes = self.classes_.tolist()
        if isinstance(given, Mapping):
            # A fold may lack a class that the dict names; a misspelling leaves one without a value.
            if set(given) - set(classes) and set(classes) - set(given):
                raise ValueError(f"{name} names {list(given)}, but the classes are {classes}.")
            given = [given.get(label, default) for label in classes]
        values = np.asarray(given, float)
        if values.shape != (len(classes),) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"{name} needs a number from 0 up for each of the classes {classes}.")
        if not values.any():
            raise ValueError(f"{name} is zero for every class.")
        return values

    def _with_new_classes(self, classes: np.ndarray) -> np.ndarray:
        numbers = np.arange(1, self.n_new_classes + 1)
        if not self.n_new_classes:
            return classes
        if classes.dtype.kind in "biuf":
            return np.concatenate([classes, classes.max() + numbers])
        return np.concatenate([classes, [f"new {number}" for number in numbers]])


def _present(y: np.ndarray) -> np.ndarray:
    return np.array([not checks.is_missing_value(label) for label in y], bool)


def _in_own_type(labels: np.ndarray) -> np.ndarray:
    """Numbers that shared an object array with None, as an array of numbers."""
    return labels if isinstance(labels[0], str) else np.array(labels.tolist())


def _warn_unless_counts(weights: np.ndarray) -> None:
    typical = weights @ weights / weights.sum()
    if not np.allclose(weights, np.round(weights)) and not 0.5 <= typical <= 2:
        warnings.warn(
            "sample_weight counts copies of a row, and these weights do not look like counts: "
            f"they go from {weights.min():.3g} to {weights.max():.3g}. A heavy row makes its class "
            "narrow. To make a class matter more, use class_weight or priors.",
            stacklevel=4,
        )


def _as_targets(y: Targets) -> np.ndarray:
    # NumPy would turn the -1 in a list of strings into "-1".
    mixed = isinstance(y, list) and len(set(map(type, y))) > 1
    return column_or_1d(np.array(y, object) if mixed else np.asarray(y), warn=True)
