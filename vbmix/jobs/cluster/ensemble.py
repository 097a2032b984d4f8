"""Which members are fitted to a sample, and how much each one counts."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from vbmix.jobs.cluster import views
from vbmix.jobs.cluster.cleaning import Cleaned, clean, completions
from vbmix.jobs.cluster.consensus import LEAST_ROWS, Tree
from vbmix.jobs.cluster.members import Member, fit_sizes
from vbmix.jobs.cluster.sample import Sample
from vbmix.jobs.request import WIDE

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 27, 54)
_WHITENING = (0.5, 0.0, 1.0)  # of the starts, in turn
_SHARPNESS = 10.0  # of the weights among like members, for each nat of log likelihood a row


class MemberKind(NamedTuple):
    """The assumptions that some members share, and their total weight."""

    view: views.View
    tied: bool
    weight: float


class Members(NamedTuple):
    """The members, and the rows that they were fitted to."""

    rows: Cleaned
    view: views.View  # the first kind's
    members: list[list[Member]]  # of each kind whose likelihood is that of the table itself
    trees: list[Tree]  # of the members that vote, the smallest first


def fit_all_kinds(
    rng: np.random.Generator, sample: Sample, n_clusters: int | None, n_starts: int | None
) -> Members:
    """Fit members of each kind, size and start."""
    rows = clean(rng, sample)
    kinds, weights = _kinds(rng, rows), rows.sample.weights
    sizes = _sizes(rows.sample, n_clusters or 0)
    powers = np.resize(_WHITENING, n_starts or len(_WHITENING))
    widths = np.max([(view.z.shape[1], *view.category.shape) for view, _, _ in kinds], axis=0)
    members: list[list[Member]] = []
    trees: list[Tree] = []
    for view, tied, weight in kinds:
        own = [m for p in powers for m in fit_sizes(rng, view, weights, sizes, p, tied, widths)]
        trees += [t._replace(discrete=not view.z.size) for t in _trees(own, weight, weights)]
        if view.z.size or not rows.z.size:
            members.append(own)
    return Members(rows, kinds[0].view, members, sorted(trees, key=lambda tree: tree.size))


def _kinds(rng: np.random.Generator, rows: Cleaned) -> list[MemberKind]:
    """Full and tied covariances in two views; and for discrete data, latent classes."""
    weights = rows.sample.weights
    codes = views.without_repeats(rows.sample.x[:, rows.sample.categorical], weights)
    categories, kinds = views.dummy_coded(codes), []
    draws = completions(rng, rows.z, categories.one_hot, weights, rows.responsibility)
    if rows.z.shape[1] > WIDE:  # the scores average over the cells, so draws would add nothing
        draws = itertools.repeat(views.low_rank_fills(rows.z, weights))
    for transform in (views.linear, views.logarithmic) if rows.z.size else ():
        view = transform(views.dithered(rng, next(draws)), weights, categories)
        kinds += [MemberKind(view, False, 1), MemberKind(view, True, 1)]
    # With only discrete columns, latent classes would weigh as much as all the other kinds.
    discrete = codes.shape[1] + views.count_heaped(rows.z)
    weight = len(kinds) * discrete / (codes.shape[1] + rows.z.shape[1]) if kinds else 1
    if weight >= 1:
        kinds.append(MemberKind(views.binned(rows.z, codes, weights), True, weight))
    return kinds


def _sizes(sample: Sample, n_clusters: int) -> list[int]:
    """As many as the rows can bear, and two that can be merged into a given number."""
    most = max(min(len(sample.x), sample.weights.sum() / (LEAST_ROWS + 1)), 3)
    sizes = [size for size in _SIZES if size <= most]
    if n_clusters > sizes[-2]:
        sizes += [n_clusters, n_clusters * 3 // 2]
    return sorted({min(size, len(sample.x)) for size in sizes})


def _trees(members: list[Member], weight: float, weights: np.ndarray) -> Iterator[Tree]:
    """The starts of one kind and size share its weight by their likelihood."""
    for size in {len(member.responsibility) for member in members} - {1}:
        alike = [member for member in members if len(member.responsibility) == size]
        shares = softmax([_SHARPNESS * m.log_likelihood / weights.sum() for m in alike])
        for member, share in zip(alike, shares, strict=True):
            if share > shares.max() / 20:  # the others would cost time and change nothing
                yield Tree.of(member.responsibility, weight * share, weights)
