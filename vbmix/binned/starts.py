"""The scan start: components are added one at a time, where the counts most want one.

Random starts miss a class of one row in ten thousand. Here each of several trial shares is scanned
along each column separately, and the share that the columns have in common matches them up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbmix.binned.em import ABSENT, MIN_VARIANCE, Mixture, bin_integrals, e_step, em_step, shortfall
from vbmix.binned.lbfgs import polish
from vbmix.binned.repair import share_indistinct
from vbmix.core.pytree import select

_SHARES = (0.3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_N_PLACES = 32
_WIDTHS = (0.5, 1.0, 2.0)  # relative to the largest component
_EM_STEPS = 10
# Demanding a real gain keeps rounding from choosing between two equally good optima.
_MIN_GAIN, _MIN_RELATIVE_GAIN = 0.01, 1e-5

_KEEP, _SCAN, _REMATCH, _REPAIR = range(4)


def scan_start(n_components: int, counts: Array, key: Array, number: Array) -> Mixture:
    """An optimum of the composite likelihood. Start 0 ignores `key`; others vary the scan."""
    jitter = jnp.where(number > 0, jax.random.uniform(key, (2,), counts.dtype, -0.5, 0.5), 0)

    # All rounds go through one loop body, so that the optimiser is compiled once.
    def one_round(carry: tuple[Mixture, Mixture, Array], plan: Any) -> tuple[Any, None]:
        smaller, best, least = carry
        action, component, share, opens = plan
        smaller = select(opens, best, smaller)
        source = select(action == _SCAN, smaller, best)
        _, moments, log_mass = e_step(source, counts)
        share = share.astype(counts.dtype) * jnp.exp(jitter[0])
        proposals = [
            lambda: source,
            lambda: _insert(source, log_mass, counts, component, share, jitter[1]),
            lambda: _rematch(source, moments.count),
            lambda: share_indistinct(source, counts),
        ]
        trial = lax.switch(action, proposals[: 4 if n_components > 1 else 1])
        trial = lax.fori_loop(0, _EM_STEPS, lambda _, now: em_step(now, counts)[0], trial)
        trial, loss = polish(trial, counts)
        wins = loss < jnp.where(opens, jnp.inf, least * (1 - _MIN_RELATIVE_GAIN) - _MIN_GAIN)
        return (smaller, select(wins, trial, best), jnp.where(wins, loss, least)), None

    single = _one_gaussian(n_components, counts)
    first = single, single, jnp.asarray(jnp.inf, counts.dtype)
    return lax.scan(one_round, first, _schedule(n_components))[0][1]


def _schedule(n_components: int) -> tuple[np.ndarray, ...]:
    """Each round's action, new component and share, and whether it replaces the best regardless."""
    rounds = [(_KEEP, 0, 0.0, True)]
    for component in range(1, n_components):
        rounds += [(_SCAN, component, share, share == _SHARES[0]) for share in _SHARES]
        rounds.append((_REMATCH, component, 0.0, False))
    if n_components > 1:
        rounds.append((_REPAIR, 0, 0.0, True))
    return tuple(np.array(field) for field in zip(*rounds, strict=True))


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


def _insert(
    mixture: Mixture, log_mass: Array, counts: Array, component: Array, share: Array, offset: Array
) -> Mixture:
    """Add `component` with weight `share`, at the best place and width in each column."""
    centres = _centres(counts)
    places = np.repeat(np.arange(_N_PLACES), len(_WIDTHS)).astype(counts.dtype)
    widths = np.tile(_WIDTHS, _N_PLACES).astype(counts.dtype)

    def scan_column(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        observed, log_rest, main_sd = column
        first = jnp.min(centres, where=observed > 0, initial=len(centres))
        last = jnp.max(centres, where=observed > 0, initial=-len(centres))
        mean = first + (last - first) * (places + offset) / (_N_PLACES - 1)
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
