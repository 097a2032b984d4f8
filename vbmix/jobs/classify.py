"""Classification: a committee of mixtures, each with as much of a vote as it earns.

No one mixture suits every table. One component to a class is best when rows are few, several when
a class is curved; skewed columns are best seen as normal scores, and piles of one value as bins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_softmax

from vbmix.core import progress
from vbmix.core.levels import split
from vbmix.core.status import Status
from vbmix.core.views import Bins, NormalScores, View
from vbmix.jobs.cells import minding_cells
from vbmix.jobs.request import Request, is_usable
from vbmix.student.committee import ClassifierFit, Member, evidence
from vbmix.student.model import StudentMixture
from vbmix.student.prior import Prior
from vbmix.student.result import StudentFit

_FOLDS, _BINS = 3, 8
_BRIEF = {"n_init": 1, "max_iter": 15, "tol": 1e-4}
_MOST_PER_CLASS, _MOST_COMPONENTS = 6, 120
# Rows that are held out keep a trace of weight, so that all folds share one layout and one compile.
_HELD_OUT = 1e-9
_VOTE_PENALTY = 2.0


class _Recipe(NamedTuple):
    view: View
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
    count = components_per_class or 1
    model = StudentMixture(
        len(classes) * count, components_per_class=count, covariance=request.covariance
    )
    lead = minding_cells(request, request.fit(model, labels), labels).replace(
        classes=tuple(classes)
    )
    result = ClassifierFit.of(lead)
    closed = labels.max() + 1 == len(classes) > 1
    if components_per_class or not closed or not is_usable(lead):
        return result

    weights = request.row_weights
    request = request.but(weights=weights, **_BRIEF)
    folds = _folds(request.x, labels, weights)
    sound = request.but(source=lead.without_suspects(request.x))
    members, opinions = [], [_held_out(sound, _Recipe(View(), model), labels, folds)]
    for number, recipe in enumerate(_recipes(request, model, lead)):
        progress.say(f"Member {number + 1} of the vote")
        own = (request if recipe.view.is_bounded else sound).but(
            key=jax.random.fold_in(request.key, number)
        )
        member = _fit_member(own, recipe, labels)
        if Status(int(member.fit.status)).is_usable:
            members.append(member)
            opinions.append(_held_out(own, recipe, labels, folds))
    votes, offsets = _count_votes(
        np.array(opinions), labels, weights, np.asarray(result.class_shares)
    )
    return result.replace(members=tuple(members), votes=votes, offsets=offsets)


def with_shares(
    fit: ClassifierFit, priors: np.ndarray | None, class_weight: np.ndarray | None
) -> ClassifierFit:
    """The same densities under other class shares: `priors`, times `class_weight`."""
    shares = fit.class_shares if priors is None else priors
    shares = shares if class_weight is None else shares * class_weight
    return fit.replace(class_shares=shares / shares.sum())


def _recipes(request: Request, model: StudentMixture, lead: StudentFit) -> list[_Recipe]:
    """Each has room for several components to a class. Those not needed empty themselves."""
    n_classes, numbers = model.n_classes, split(request.x, lead.levels)[0]
    room = np.clip(round(np.sqrt(request.row_weights.sum() / n_classes) / 3), 2, _MOST_PER_CLASS)
    room = int(min(room, max(_MOST_COMPONENTS // n_classes, 1)))
    order = model.structure.order(numbers.shape[1])

    def detailed(prior_dof: int) -> StudentMixture:
        prior = Prior(dof=prior_dof)
        return model.replace(n_components=n_classes * room, components_per_class=room, prior=prior)

    loose, pooled = detailed(order + 2), detailed(4 * order + 2)
    if not numbers.size:
        return [_Recipe(View(), loose)] * 3  # they differ in their starts
    return [
        _Recipe(View(), loose),
        _Recipe(NormalScores.of(numbers, request.row_weights), pooled),
        _Recipe(Bins.of(numbers, request.row_weights, _BINS), pooled),
    ]


def _fit_member(request: Request, recipe: _Recipe, labels: np.ndarray) -> Member:
    levels = request.schema.levels if request.schema else ()
    x, schema = recipe.view.table(request.x, levels), recipe.view.schema(request.schema, request.x)
    fit = request.but(source=x, schema=schema).fit(recipe.model, labels)
    return Member(recipe.view, fit.replace(columns=None, schema=None))


def _folds(x: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Deal out each class in sorted order. Copies of a row stay together; -1 is in no fold."""
    folds, used = np.full(len(x), -1), (labels >= 0) & (weights > 0)
    rows = np.column_stack([labels, np.nan_to_num(x, nan=np.inf)])[used]
    folds[used] = np.unique(rows, axis=0, return_inverse=True)[1].reshape(-1) % _FOLDS
    return folds


def _held_out(
    request: Request, recipe: _Recipe, labels: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """(n, classes) the evidence on each labelled row, from a fit that has not seen it."""
    levels = request.schema.levels if request.schema else ()
    opinion = np.zeros((len(labels), recipe.model.n_classes))
    for fold in range(_FOLDS):
        weights = request.weights * np.where(folds == fold, _HELD_OUT, 1)
        member = _fit_member(request.but(weights=weights), recipe, labels)
        found = evidence(member.fit, member.view.table(request.x, levels))
        opinion[folds == fold] = np.nan_to_num(np.asarray(found)[folds == fold])
    return opinion


def _count_votes(
    opinions: np.ndarray, labels: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The votes and class offsets that best predict held-out labels: a penalised logistic fit.

    Votes are pulled toward equality, or toward the lead as far as rows are unlabelled, since the
    further components of the others have then little to hold them to a class.
    """
    from scipy.optimize import minimize  # slow to import

    n_members, known = len(opinions), labels >= 0
    usual = np.full(n_members, weights[known].sum() / weights.sum() / n_members)
    usual[0] += 1 - usual.sum()
    centre = np.r_[usual, np.zeros(len(shares))]
    stiffness = np.r_[np.full(n_members, 2 * _VOTE_PENALTY), np.ones(len(shares))]
    opinions, truth = opinions[:, known], np.eye(len(shares))[labels[known]]
    weights, log_shares = weights[known, None], np.log(np.maximum(shares, 1e-12))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        votes, offsets = point[:n_members], point[n_members:]
        log_p = log_softmax(np.tensordot(votes, opinions, 1) + offsets + log_shares, axis=1)
        slope, pull = weights * (np.exp(log_p) - truth), stiffness * (point - centre)
        gradient = np.r_[np.tensordot(opinions, slope, 2), slope.sum(axis=0)]
        return pull @ (point - centre) / 2 - np.sum(weights * truth * log_p), gradient + pull

    bounds = [(0, None)] * n_members + [(None, None)] * len(shares)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(loss, centre, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x
    return best[:n_members], best[n_members:]
