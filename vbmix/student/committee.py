"""A fit to labels whose classes are decided by a weighted vote of several mixtures."""

from typing import Any

import jax
import numpy as np
from jax import Array

from vbmix.core.pytree import UNSET, Record, array_module, is_concrete
from vbmix.core.result import Description
from vbmix.core.types import HostOrDevice, Table
from vbmix.core.views import View
from vbmix.student.predictive import temper
from vbmix.student.result import StudentFit, sure_shares

# No member can rule a class out alone: a mixture is often far surer than it is right.
_LEAST_BELIEF = 1e-3


class Member(Record):
    """A fit to the labels, and the view of the table that it was made on."""

    view: View
    fit: StudentFit


class ClassifierFit(StudentFit):
    """What the classify job returns: its lead mixture, which imputes and flags outliers, and more.

    Attributes:
        class_shares: (classes,) the prior probabilities of the classes.
        members: further mixtures that vote with this one.
        votes: (1 + members,) the power of each one's likelihood, the lead's first.
        offsets: (classes,) added to the log probabilities, to calibrate them.
    """

    class_shares: HostOrDevice = UNSET
    members: tuple[Member, ...] = ()
    votes: HostOrDevice | None = None
    offsets: HostOrDevice | None = None

    @staticmethod
    def of(lead: StudentFit) -> "ClassifierFit":
        """`lead` alone, predicting as it does."""
        return ClassifierFit(**vars(lead), class_shares=_fitted_shares(lead))

    @property
    def lead(self) -> StudentFit:
        """This mixture, without the others."""
        own = ("class_shares", "members", "votes", "offsets")
        return StudentFit(**{name: v for name, v in vars(self).items() if name not in own})

    def predict_proba(self, x: Table) -> Array:
        """(n, classes) probability of each class."""
        x = self._table(x)
        xp = array_module(is_concrete((self, x)))
        sound = self.without_suspects(x)
        odds, doubt = _likelihoods(self, sound)
        if self.members:
            opinions = [_floored(odds)]
            for member in self.members:
                seen = member.view.table(x if member.view.is_bounded else sound, self.levels)
                opinions.append(evidence(member.fit, seen))
            score = xp.tensordot(xp.asarray(self.votes), xp.stack(opinions), 1)
            score = score + xp.asarray(self.offsets)[None]
            # Offsets calibrate evidence, so a row that has none keeps the shares.
            informed = ~xp.isnan(x).all(axis=1, keepdims=True)
            odds = xp.exp(informed * (score - score.max(axis=1, keepdims=True)))
        shares = xp.asarray(self.class_shares)
        odds = xp.maximum(odds, 1e-30) * shares[None]
        return jax.device_put(temper(odds / odds.sum(axis=1, keepdims=True), doubt, shares > 0))

    def predict(self, x: Table) -> Array:
        """(n,) number of the most probable class."""
        return self.predict_proba(x).argmax(axis=1)

    def describe(self, x: Table, level: float = 0.01) -> Description:
        """The vote's probabilities, with the lead's imputations and flags."""
        x = self._table(x)
        return super().describe(x, level)._replace(proba=self.predict_proba(x))

    def partial_fit(self, x: Table, **options: Any) -> StudentFit:  # type: ignore[override]
        """The lead, having taken in new rows. The votes were for the old ones, so it goes alone."""
        return self.lead.partial_fit(x, **options)


def evidence(fit: StudentFit, x: Table) -> HostOrDevice:
    """(n, classes) the log of each class's share of the likelihood, kept above a floor."""
    return _floored(_likelihoods(fit, x)[0])


def _floored(likelihoods: HostOrDevice) -> HostOrDevice:
    xp = array_module(is_concrete(likelihoods))
    return xp.log(likelihoods / likelihoods.sum(axis=1, keepdims=True) + _LEAST_BELIEF)


def _likelihoods(fit: StudentFit, x: Table) -> tuple[HostOrDevice, HostOrDevice]:
    """(n, classes) in proportion to each class's density, and (n,) the background's share."""
    (proba, doubt), shares = fit._per_row(sure_shares, x), _fitted_shares(fit)
    xp = array_module(is_concrete((proba, shares)))
    return xp.asarray(proba) / xp.where(shares > 0, shares, 1)[None], xp.asarray(doubt)


def _fitted_shares(fit: StudentFit) -> HostOrDevice:
    weights = np.asarray(fit.weights) if is_concrete(fit) else fit.weights
    return weights.reshape(fit.model.n_classes, -1).sum(axis=1)
