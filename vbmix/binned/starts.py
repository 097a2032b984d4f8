"""The scan start: components are added one at a time, where the counts most want one.

Random starts miss a class of one row in ten thousand. Here each of several trial shares is scanned
along each column separately, and the share that the columns have in common matches them up.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.binned.em import (
    ABSENT,
    MIN_VARIANCE,
    Mixture,
    bin_integrals,
    e_step,
    em_steps,
    shortfall,
)
from vbmix.binned.lbfgs import polish
from vbmix.binned.repair import share_indistinct
from vbmix.core.pytree import select
from vbmix.core.types import Key

_SHARES = (0.3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_N_PLACES = 32
_WIDTHS = (0.5, 1.0, 2.0)  # relative to the largest component
_EM_STEPS = 20
# Demanding a real gain keeps rounding from choosing between two equally good optima.
_MIN_GAIN, _MIN_RELATIVE_GAIN = 0.01, 1e-5
_N_SWEEPS = 2

_KEEP, _SCAN, _REMATCH, _SWAP, _REPAIR = range(5)
_Carry = tuple[Mixture, Mixture, Array]  # the best with a component fewer, the best, and its loss


class Round(NamedTuple):
    """One proposal, which is then optimised and compared with the best so far."""

    # Python numbers in the schedule, and arrays once it is stacked.
    action: int | Array
    component: int | Array = 0
    partner: int | Array = 0  # of a swap
    share: float | Array = 0.0  # of a scan
    opens: bool | Array = False  # whether it replaces the best, however well it fits


def scan_start(n_components: int, counts: Array, key: Key, number: Array) -> Mixture:
    """An optimum of the composite likelihood. Start 0 scans; the others begin at random."""
    schedule = _schedule(n_components)
    actions = sorted({int(plan.action) for plan in schedule})

    # All rounds go through one loop body, so that the optimiser is compiled once.
    def one_round(carry: _Carry, plan: Round) -> _Carry:
        smaller, best, least = carry
        smaller = select(plan.opens, best, smaller)
        source = select(plan.action == _SCAN, smaller, best)
        before, moments, log_mass = e_step(source, counts)
        share = jnp.asarray(plan.share, counts.dtype)
        proposals = {
            _KEEP: lambda: source,
            _SCAN: lambda: _insert(source, log_mass, counts, plan.component, share),
            _REMATCH: lambda: _rematch(source, moments.mass),
            _SWAP: lambda: _swap(source, plan.component, plan.partner),
            _REPAIR: lambda: share_indistinct(source, counts),
        }
        branch = jnp.sum(jnp.asarray(actions) < plan.action)
        trial = lax.switch(branch, [proposals[action] for action in actions])

        # A swap is judged with the weights held, so each column can take it or leave it.
        swapping = plan.action == _SWAP
        trial, after = em_steps(trial, counts, _EM_STEPS, hold_weights=swapping)
        leave = (swapping & (after > before - _MIN_GAIN))[None]
        mean, sd = select(leave, (source.mean, source.sd), (trial.mean, trial.sd))

        trial, loss = polish(trial._replace(mean=mean, sd=sd), counts)
        wins = loss < jnp.where(plan.opens, jnp.inf, least * (1 - _MIN_RELATIVE_GAIN) - _MIN_GAIN)
        return smaller, select(wins, trial, best), jnp.where(wins, loss, least)

    mixture = _one_gaussian(n_components, counts)
    mixture = select(number > 0, _scatter(mixture, counts, key), mixture)
    plans = [jnp.asarray(field) for field in zip(*schedule, strict=True)]

    def take_or_skip(n: Array, carry: _Carry) -> _Carry:
        # A random start has all its components, so it skips the rounds that add them.
        plan = Round(*(field[n] for field in plans))
        taken = (number == 0) | (plan.action != _SCAN)
        return lax.cond(taken, lambda: one_round(carry, plan), lambda: carry)

    first = mixture, mixture, jnp.asarray(jnp.inf, counts.dtype)
    return lax.fori_loop(0, len(schedule), take_or_skip, first)[1]


def _schedule(n_components: int) -> list[Round]:
    rounds = [Round(_KEEP, opens=True)]
    for new in range(1, n_components):
        rounds += [Round(_SCAN, new, share=share, opens=share == _SHARES[0]) for share in _SHARES]
        rounds += [Round(_SWAP, new, old) for old in range(new)]
        rounds.append(Round(_REMATCH))
    if n_components > 2:
        sweep = [Round(_SWAP, *pair) for pair in itertools.combinations(range(n_components), 2)]
        rounds += [*sweep, Round(_REMATCH)] * _N_SWEEPS
    if n_components > 1:
        rounds.append(Round(_REPAIR, opens=True))
    return rounds


def _centres(counts: Array) -> Array:
    n_bins = counts.shape[-1]
    return jnp.arange(n_bins, dtype=counts.dtype) - (n_bins - 1) / 2


def _one_gaussian(n_components: int, counts: Array) -> Mixture:
    """The moments of each column, with all components but the first absent."""
    shares, centres = counts / counts.sum(axis=1, keepdims=True), _centres(counts)
    mean = shares @ centres
    variance = jnp.sum(shares * (centres[None] - mean[:, None]) ** 2, axis=1) + MIN_VARIANCE
    numbers, shape = jnp.arange(n_components, dtype=jnp.int32), (n_components, len(counts))
    return Mixture(
        log_weight=jnp.where(numbers == 0, 0, ABSENT).astype(counts.dtype),
        mean=jnp.broadcast_to(mean, shape),
        sd=jnp.broadcast_to(jnp.sqrt(variance), shape),
        group=jnp.broadcast_to(numbers[:, None], shape),
    )


def _scatter(single: Mixture, counts: Array, key: Key) -> Mixture:
    """Components of random weights, at random quantiles of each column."""
    draws = jax.random.uniform(key, (len(single.mean), len(counts) + 1), counts.dtype, 0.01, 0.99)
    cumulative = jnp.cumsum(counts, axis=1)
    below = cumulative[None] < (draws[:, 1:] * cumulative[None, :, -1])[..., None]
    return single._replace(
        log_weight=jnp.log(draws[:, 0] / draws[:, 0].sum()),
        mean=_centres(counts)[below.sum(axis=2)],
        sd=jnp.maximum(single.sd / 2, MIN_VARIANCE**0.5),
    )


def _insert(
    mixture: Mixture, log_mass: Array, counts: Array, component: int | Array, share: Array
) -> Mixture:
    """Add `component` with weight `share`, at the best place and width in each column."""
    centres = _centres(counts)
    places = np.repeat(np.arange(_N_PLACES), len(_WIDTHS)).astype(counts.dtype)
    widths = np.tile(_WIDTHS, _N_PLACES).astype(counts.dtype)

    def scan_column(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        observed, log_rest, main_sd = column
        first = jnp.min(centres, where=observed > 0, initial=len(centres))
        last = jnp.max(centres, where=observed > 0, initial=-len(centres))
        mean = first + (last - first) * places / (_N_PLACES - 1)
        sd = jnp.maximum(main_sd * widths, MIN_VARIANCE**0.5)
        log_new = bin_integrals(mean, sd, len(centres))[0]
        mixed = jnp.logaddexp(jnp.log1p(-share) + log_rest[None], jnp.log(share) + log_new)
        best = jnp.argmin(shortfall(mixed, observed[None])[0])
        return mean[best], sd[best]

    mean, sd = lax.map(scan_column, (counts, log_mass, mixture.sd[jnp.argmax(mixture.log_weight)]))
    return mixture._replace(
        log_weight=(mixture.log_weight + jnp.log1p(-share)).at[component].set(jnp.log(share)),
        mean=mixture.mean.at[component].set(mean),
        sd=mixture.sd.at[component].set(sd),
    )


def _rematch(mixture: Mixture, held: Array) -> Mixture:
    """In each column, give the Gaussian that holds the most cells to the heaviest component, etc.

    No gradient step can undo a wrong pairing of one column's peaks with another's.
    """
    order = jnp.argsort(-held, axis=0)
    share = jnp.take_along_axis(held, order, axis=0).sum(axis=1) / held.sum()
    return mixture._replace(
        log_weight=jnp.maximum(jnp.log(share), ABSENT),
        mean=jnp.take_along_axis(mixture.mean, order, axis=0),
        sd=jnp.take_along_axis(mixture.sd, order, axis=0),
    )


def _swap(mixture: Mixture, one: int | Array, other: int | Array) -> Mixture:
    """Exchange two components' Gaussians in every column, and not their weights."""
    numbers = jnp.arange(len(mixture.mean))
    order = jnp.where(numbers == one, other, jnp.where(numbers == other, one, numbers))
    return mixture._replace(mean=mixture.mean[order], sd=mixture.sd[order])
