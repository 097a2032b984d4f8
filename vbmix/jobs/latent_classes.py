"""A latent class model for each label: columns of codes, independent within a component.

A `StudentMixture` of categories alone is the same model, but takes seconds to compile, and this
takes milliseconds to fit on the host.
"""

import numpy as np
from scipy.special import softmax

from vbmix.core.columns.codes import Levels, holds_level, owners, ranks
from vbmix.core.pytree import Record, array_module, is_concrete, static
from vbmix.core.types import HostOrDevice
from vbmix.jobs.request import distinct_rows
from vbmix.student.categorical import CONCENTRATION


class LatentClasses(Record):
    """The fitted model.

    Attributes:
        log_weights: (classes, components) of the components within each class.
        log_tables: (classes × components, all levels) the log probability of each level.
    """

    log_weights: HostOrDevice
    log_tables: HostOrDevice
    levels: Levels = static()

    @staticmethod
    def of(
        rng: np.random.Generator,
        codes: np.ndarray,
        levels: Levels,
        labels: np.ndarray,
        weights: np.ndarray,
        shape: tuple[int, int],
        passes: int,
    ) -> "LatentClasses":
        """By EM for (classes, components) of this `shape`, each seeded by a row of its class."""
        rows, place = distinct_rows(np.column_stack([labels, codes])[weights > 0])
        labels, weights = rows[:, 0], np.bincount(place, weights[weights > 0])
        seen = holds_level(rows[:, 1:], levels).astype(rows.dtype)
        firsts = np.flatnonzero(ranks(levels) == 0)
        own = np.repeat(np.arange(shape[0]), shape[1])[:, None] == labels
        odds = np.cumsum(own * weights + 1e-12, axis=1)
        seeds = np.sum(odds < rng.random((len(odds), 1)) * odds[:, -1:], axis=1)
        log_joint, admitted = seen[seeds] @ seen.T, own | (labels < 0)
        for step in range(passes):
            held = softmax(np.where(admitted, log_joint, -1e30), axis=0) * weights
            held *= (labels >= 0) | (step > 0)
            sizes, counts = held.sum(axis=1, keepdims=True) + 1e-9, held @ seen + CONCENTRATION
            log_tables = np.log(counts / np.add.reduceat(counts, firsts, axis=1)[:, owners(levels)])
            log_joint = np.log(sizes) + log_tables @ seen.T
        sizes = sizes.reshape(shape)
        return LatentClasses(np.log(sizes / sizes.sum(axis=1, keepdims=True)), log_tables, levels)

    def likelihoods(self, codes: HostOrDevice) -> HostOrDevice:
        """(n, classes) in proportion to each class's probability of the observed codes."""
        xp = array_module(is_concrete((self, codes)))
        seen = holds_level(codes, self.levels).astype(codes.dtype)
        log_joint = seen @ self.log_tables.T + self.log_weights.reshape(1, -1)
        joint = xp.exp(log_joint - log_joint.max(axis=1, keepdims=True))
        return joint.reshape(len(codes), *self.log_weights.shape).sum(axis=2)
