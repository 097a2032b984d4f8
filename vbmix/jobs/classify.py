"""Classification: stacking of several mixtures, weighted by their out-of-fold likelihoods.

No one mixture suits every table. One component to a class is best when rows are few, several when
a class is curved; skewed columns are best seen as normal scores, and point masses as bins.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import log_softmax

from vbmix._renaming import former_attributes, former_keywords
from vbmix.core.columns.codes import join, split
from vbmix.core.columns.intervals import CellTable, Intervals, exact
from vbmix.core.pytree import UNSET, Record, added, array_module, is_concrete
from vbmix.core.result import Description
from vbmix.core.runtime import progress
from vbmix.core.runtime.jit import full_precision, is_eager
from vbmix.core.types import Flag, HostOrDevice, TableLike
from vbmix.jobs.cells import refit_cellwise
from vbmix.jobs.censoring.bounds import cut_to_columns
from vbmix.jobs.censoring.fit import completed
from vbmix.jobs.censoring.model import IntervalModel
from vbmix.jobs.latent_classes import LatentClasses
from vbmix.jobs.members.conditionals import distances
from vbmix.jobs.members.cross_fitting import (
    N_FOLDS,
    CrossFitter,
    into_folds,
    optimised_for,
    sparing_scarce_columns,
)
from vbmix.jobs.request import Request, is_usable
from vbmix.jobs.skew import plausible_range
from vbmix.jobs.transforms import Bins, FeatureTransform, NormalScores, PrincipalScores
from vbmix.student.model import StudentMixture
from vbmix.student.predict.predictive import shrink_to_uniform
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

# No member can rule a class out alone: a mixture is often far surer than it is right.
_LEAST_LIKELIHOOD = 1e-3
_BINS, _SCORES = 8, (12, 48)
_PASSES, _TOL = 15, 1e-4
_MOST_PER_CLASS, _MOST_COMPONENTS = 6, 120
_WEIGHT_PENALTY = 2.0


@former_attributes(view="transform")
class BaseLearner(Record):
    """A fit to the labels, and the transform of the table that it was made on."""

    transform: FeatureTransform
    fit: StudentFit | LatentClasses


@former_attributes(lead="base_fit", votes="stacking_weights")
class ClassifierFit(StudentFit):
    """What `fit_classifier` returns: a base fit, which imputes and flags outliers, and more.

    Attributes:
        class_shares: (classes,) the prior probabilities of the classes.
        members: further mixtures that are stacked with this one.
        stacking_weights: (1 + members,) the power of each one's likelihood, the base fit's first.
            None if there is no stack.
        offsets: (classes,) added to the log probabilities, to calibrate them; or None.
        class_values: (classes,) the whole numbers that `fit_classifier` was given as labels. None
            for text.
        plausible_range: (2, numbers) the ends beyond which a cell is gross, and is read as a gap.
        intervals: puts its mean in each interval cell, as it did in the table that was fitted.

    Examples:
        >>> classifier = vbmix.fit_classifier(key, x, np.where(y, "high", "low"))
        >>> print(classifier.classes, classifier.predict(x)[0])
        ('high', 'low') 1
    """

    class_shares: HostOrDevice = UNSET
    members: tuple[BaseLearner, ...] = ()
    stacking_weights: HostOrDevice | None = None
    offsets: HostOrDevice | None = None
    class_values: HostOrDevice | None = added(4)
    plausible_range: HostOrDevice | None = added(5)
    intervals: IntervalModel | None = added(5)

    @staticmethod
    @former_keywords(lead="base_fit")
    def of(base_fit: StudentFit) -> "ClassifierFit":
        """`base_fit` alone, predicting as it does."""
        return ClassifierFit(**vars(base_fit), class_shares=_fitted_shares(base_fit))

    @property
    def base_fit(self) -> StudentFit:
        """This mixture, without the others."""
        return StudentFit(**{field.name: getattr(self, field.name) for field in fields(StudentFit)})  # type: ignore[arg-type]

    @full_precision
    def predict_proba(self, x: TableLike) -> Array:
        """(n, classes) probability of each class."""
        if isinstance(x := self._cells(x), Intervals):
            x = IntervalModel.of(self.intervals, self.base_fit).means(x)
        x, is_gross = self._without_gross_cells(x)
        xp = array_module(is_concrete((self, x)))
        clean = exact(self.without_suspects(x))
        odds, background = _likelihoods(self, clean)
        background = xp.where(is_gross, 1, background)
        if self.members:
            log_likelihoods = [_floored(odds)]
            for member in self.members:
                seen = member.transform.table(
                    x if member.transform.is_bounded else clean, self.levels
                )
                log_likelihoods.append(log_class_likelihoods(member.fit, seen))
            score = xp.tensordot(xp.asarray(self.stacking_weights), xp.stack(log_likelihoods), 1)
            score = score + xp.asarray(self.offsets)[None]
            # Offsets calibrate evidence, so a row that has none keeps the shares.
            informed = ~xp.isnan(x).all(axis=1, keepdims=True)
            odds = xp.exp(informed * (score - score.max(axis=1, keepdims=True)))
        shares = xp.asarray(self.class_shares)
        odds = xp.maximum(odds, 1e-30) * shares[None]
        return jax.device_put(
            shrink_to_uniform(odds / odds.sum(axis=1, keepdims=True), background, shares > 0)
        )

    def predict(self, x: TableLike) -> Array:
        """(n,) the most probable class: its label if a number, or else its place in `classes`."""
        proba, values = self.predict_proba(x), self.class_values
        xp = array_module(is_concrete((proba, values)))
        places = xp.asarray(proba).argmax(axis=1)
        return jax.device_put(places if values is None else xp.asarray(values)[places])

    def describe(self, x: TableLike, level: float = 0.01) -> Description:
        """(n, classes) stacked probabilities, with the base fit's imputations and flags."""
        x = self._cells(x)
        return super().describe(x, level)._replace(proba=self.predict_proba(x))

    def partial_fit(self, x: TableLike, **options: Any) -> StudentFit:  # type: ignore[override]
        """The base fit alone, having taken in new rows. The stack was weighted for the old ones."""
        return self.base_fit.partial_fit(x, **options)

    def _cells(self, x: TableLike) -> CellTable:
        return cut_to_columns(self.schema, super()._cells(x))

    def _without_gross_cells(self, x: HostOrDevice) -> tuple[HostOrDevice, Flag]:
        """And the (n,) rows that are gross as a whole, in over half their cells, which stay."""
        if self.plausible_range is None:
            return x, np.False_
        xp, (numbers, codes) = array_module(is_concrete((self, x))), split(x, self.levels)
        gross = (numbers < self.plausible_range[:1]) | (numbers > self.plausible_range[1:])
        whole = 2 * gross.sum(axis=1) > (x == x).sum(axis=1)
        return join(xp.where(gross & ~whole[:, None], np.nan, numbers), codes, self.levels), whole


def log_class_likelihoods(
    fit: StudentFit | LatentClasses, x: HostOrDevice, rows: np.ndarray | None = None
) -> HostOrDevice:
    """(rows, classes) the log of each class's share of the likelihood, kept above a floor."""
    if isinstance(fit, LatentClasses):
        return _floored(fit.likelihoods(x if rows is None else x[rows]))
    return _floored(_likelihoods(fit, x, rows)[0])


def _floored(likelihoods: HostOrDevice) -> HostOrDevice:
    xp = array_module(is_concrete(likelihoods))
    return xp.log(likelihoods / likelihoods.sum(axis=1, keepdims=True) + _LEAST_LIKELIHOOD)


def _likelihoods(
    fit: StudentFit, x: HostOrDevice, rows: np.ndarray | None = None
) -> tuple[HostOrDevice, HostOrDevice]:
    """(rows, classes) in proportion to each class's density, and (rows,) the background's share."""
    xp = array_module(host := is_eager((fit, x)))
    with jax.enable_x64(host or jax.enable_x64.value):
        found = distances(fit.density, np.asarray(x), rows, uses=2) if host else fit.distances(x)
        shares = _fitted_shares(fit)
    proba = found.shares.reshape(len(found.shares), len(shares), -1).sum(axis=2)
    return proba / xp.where(shares > 0, shares, 1)[None], found.background_share * found.informed


def _fitted_shares(fit: StudentFit) -> HostOrDevice:
    weights = np.asarray(own) if is_concrete(own := fit.weights) else own
    return weights.reshape(fit.model.n_classes, -1).sum(axis=1)


class _Specification(NamedTuple):
    transform: FeatureTransform
    model: StudentMixture


def classify(
    request: Request,
    labels: np.ndarray,
    classes: Sequence[str],
    components_per_class: int | None = None,
) -> ClassifierFit:
    """Learn `labels`, which number `classes` from 0 and are -1 where unknown.

    A class that no row is labelled with is free for unlabelled rows to form. Members could form
    it in different places, so then, as when `components_per_class` is given, one mixture decides.
    """
    intervals = None
    if isinstance(request.source, Intervals):
        request, _, intervals = completed(request, drawn=False)
    fit = _fit(request, labels, tuple(classes), components_per_class).replace(intervals=intervals)
    if request.is_streamed or not request.n_numbers:
        return fit
    if labels.min() < 0 and is_usable(fit):  # a class may have no labelled row
        labels = np.where(labels < 0, _likelihoods(fit, request.x)[0].argmax(axis=1), labels)
    numbers = split(request.x, fit.levels)[0]
    return fit.replace(plausible_range=plausible_range(numbers, request.row_weights, labels))


def _fit(
    request: Request, labels: np.ndarray, named: tuple[str, ...], components_per_class: int | None
) -> ClassifierFit:
    count = components_per_class or 1
    model = request.model(len(named) * count, components_per_class=count)
    if components_per_class or not labels.max() + 1 == len(named) > 1:
        request = request.with_defaults(_TOL if request.has_factors else model.default_tol)
        fit = refit_cellwise(request, request.fit(model, labels), labels)
        return ClassifierFit.of(fit.replace(classes=named))
    # The labels place the components, so that a search would find nothing more.
    request = request.with_defaults(_TOL, n_init=1)
    with optimised_for(request, len(named)):
        if request.n_init == 1:
            plain = _fit_all_classes(request, model, labels)[1].replace(schema=request.schema)
        else:
            plain = request.fit(model, labels)
        fit = refit_cellwise(request, plain, labels).replace(classes=named)
    return _stack(request, model, fit, labels) if is_usable(fit) else ClassifierFit.of(fit)


def _stack(
    request: Request, model: StudentMixture, base_fit: StudentFit, labels: np.ndarray
) -> ClassifierFit:
    request, folds = into_folds(request.replace(source=np.column_stack([labels, request.x])), True)
    labels, request = request.x[:, 0].astype(int), request.replace(source=request.x[:, 1:])
    clean = np.asarray(base_fit.without_suspects(request.x))
    needed = np.column_stack([~np.isnan(clean), labels[:, None] == np.arange(model.n_classes)])
    folds = sparing_scarce_columns(np.where(labels < 0, -1, folds), needed)
    with optimised_for(request, model.n_components):
        evidence = [_cross_fitted(request.replace(source=clean), model, labels, folds, 0)[1]]
    members, result = [], ClassifierFit.of(base_fit)
    for number, (transform, own) in enumerate(_specifications(request, model, base_fit), start=1):
        progress.say(f"Member {number} of the stack")
        x = request.x if transform.is_bounded else clean
        seen = request.replace(
            source=transform.table(x, base_fit.levels),
            schema=transform.schema(request.schema, x),
            covariance=own.covariance,
        )
        with optimised_for(seen, own.n_components):
            fit, held_out = _cross_fitted(seen, own, labels, folds, number)
        if isinstance(fit, LatentClasses) or is_usable(fit):
            members.append(BaseLearner(transform, fit))
            evidence.append(held_out)
    weights, shares = request.row_weights * ((folds >= 0) | (labels < 0)), result.class_shares
    powers, offsets = _stacking_weights(np.array(evidence), labels, weights, np.asarray(shares))
    return result.replace(members=tuple(members), stacking_weights=powers, offsets=offsets)


def with_shares(
    fit: ClassifierFit, priors: np.ndarray | None, class_weight: np.ndarray | None
) -> ClassifierFit:
    """The same densities under other class shares: `priors`, times `class_weight`."""
    shares = fit.class_shares if priors is None else priors
    shares = shares if class_weight is None else shares * class_weight
    return fit.replace(class_shares=shares / shares.sum())


def _specifications(
    request: Request, model: StudentMixture, base_fit: StudentFit
) -> list[_Specification]:
    """Each has room for several components to a class. Those not needed empty themselves."""
    n_classes, numbers = model.n_classes, split(request.x, base_fit.levels)[0]
    room = np.clip(round(np.sqrt(request.row_weights.sum() / n_classes) / 3), 2, _MOST_PER_CLASS)
    room = int(min(room, max(_MOST_COMPONENTS // n_classes, 1)))
    order = model.structure.order(numbers.shape[1])

    def detailed(prior_dof: int) -> StudentMixture:
        prior = Prior(dof=prior_dof)
        return model.replace(n_components=n_classes * room, components_per_class=room, prior=prior)

    if request.has_factors:  # few rows to a column call for few dimensions, or one covariance
        few, many = (PrincipalScores.of(numbers, request.row_weights, count) for count in _SCORES)
        several = StudentMixture(n_classes * room, components_per_class=room)
        scores = NormalScores.of(numbers, request.row_weights, bounded=True)
        pairs = (
            (few, several),
            (many, StudentMixture(n_classes, covariance="tied")),
            (scores, model),
            (Bins.of(numbers, request.row_weights, _BINS), several),
        )
        return [_Specification(*pair) for pair in pairs]
    loose, pooled = detailed(order + 2), detailed(4 * order + 2)
    if not numbers.size:
        return [_Specification(FeatureTransform(), loose)] * 3  # they differ in their starts
    return [
        _Specification(FeatureTransform(), loose),
        _Specification(NormalScores.of(numbers, request.row_weights, bounded=True), pooled),
        _Specification(Bins.of(numbers, request.row_weights, _BINS), pooled),
    ]


def _cross_fitted(
    request: Request, model: StudentMixture, labels: np.ndarray, folds: np.ndarray, number: int
) -> tuple[StudentFit | LatentClasses, np.ndarray]:
    """A short fit to all rows, and (n, classes) the evidence on each from one that never saw it."""
    log_likelihood, weights = np.zeros((len(labels), model.n_classes)), request.row_weights
    whole: StudentFit | LatentClasses
    if request.schema and not request.n_numbers:
        rng = request.generator().spawn(number + 1)[-1]
        table = request.x, request.schema.levels, labels
        shape = model.n_classes, model.components_per_class

        def member(fold: int) -> StudentFit | LatentClasses:
            return LatentClasses.of(rng, *table, weights * (folds != fold), shape, _PASSES)

        whole = member(N_FOLDS)
    else:
        fitter, whole = _fit_all_classes(request, model, labels, folds, number, _PASSES)
        member = partial(fitter.fit, number=number, n_active=model.n_components, passes=_PASSES)
    for fold in range(folds.max() + 1):
        rows = np.flatnonzero(folds == fold)
        log_likelihood[rows] = np.nan_to_num(log_class_likelihoods(member(fold), request.x, rows))
    return whole, log_likelihood


def _fit_all_classes(
    request: Request,
    model: StudentMixture,
    labels: np.ndarray,
    folds: np.ndarray | int = -1,
    number: int = 0,
    passes: int | None = None,
) -> tuple[CrossFitter, StudentFit]:
    """With a background; or without, if that takes most of a class to save its parameters."""
    data, known = request.prepared(labels), labels >= 0
    sizes = np.bincount(labels[known], request.row_weights[known], model.n_classes)
    for background in (True, False):
        fitter = CrossFitter(request, model, data, folds, background=background)
        fit = fitter.fit(N_FOLDS, number, model.n_components, passes)
        held = np.asarray(fit.state.counts)[:-1].reshape(model.n_classes, -1).sum(axis=1)
        if not np.any(held < sizes / 2 - 0.5):
            break
    return fitter, fit


def _stacking_weights(
    log_likelihoods: np.ndarray, labels: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and class offsets that best predict held-out labels: a penalised logistic fit.

    Weights are shrunk toward equality, or toward the base fit as far as rows are unlabelled, since
    the further components of the others have then little to hold them to a class.
    """
    from scipy.optimize import minimize  # slow to import

    n_members, known = len(log_likelihoods), labels >= 0
    usual = np.full(n_members, (1 - weights[~known].sum() / max(weights.sum(), 1e-30)) / n_members)
    usual[0] += 1 - usual.sum()
    centre = np.r_[usual, np.zeros(len(shares))]
    stiffness = np.r_[np.full(n_members, 2 * _WEIGHT_PENALTY), np.ones(len(shares))]
    log_likelihoods, truth = log_likelihoods[:, known], np.eye(len(shares))[labels[known]]
    weights, log_shares = weights[known, None], np.log(np.maximum(shares, 1e-12))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        stacking_weights, offsets = point[:n_members], point[n_members:]
        log_p = log_softmax(
            np.tensordot(stacking_weights, log_likelihoods, 1) + offsets + log_shares, axis=1
        )
        slope, pull = weights * (np.exp(log_p) - truth), stiffness * (point - centre)
        gradient = np.r_[np.tensordot(log_likelihoods, slope, 2), slope.sum(axis=0)]
        return pull @ (point - centre) / 2 - np.sum(weights * truth * log_p), gradient + pull

    bounds = [(0, None)] * n_members + [(None, None)] * len(shares)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(loss, centre, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x
    return best[:n_members], best[n_members:]
