"""The paper's model and its random start, with the settings that it leaves open."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

import vbmix
from experiments.radar.settings import PAPER_METHODS, OpenSettings
from vbmix.student.state import Statistics, StudentState

_FIRST_DF = 8.0


def paper_model(method: str, n_components: int, settings: OpenSettings) -> vbmix.StudentMixture:
    """SMM or GSMM, with a fixed prior and no background."""
    return vbmix.StudentMixture(
        n_components,
        tails=PAPER_METHODS[method],
        background=False,
        prior=vbmix.Prior(scale=settings.prior_scale),
        learn_prior=False,
        starts="random",
    )


def first_state(
    model: vbmix.StudentMixture, key: Array, data: vbmix.Data, first_step: str
) -> StudentState:
    """Centres drawn from a normal with the table's moments, identity covariances, and one step.

    Those give each row its latent scale under each component. Its responsibilities are drawn
    uniformly if `first_step` is "random", and follow from the centres too if it is "nearest".
    """
    state = model.init(key, data)
    if first_step == "standardised":
        return state
    block = data.as_one_block()
    residual = state.frame.standardise(block)[0][None] - state.posterior.mean[:, :, None]
    distance = jnp.sum((residual * state.frame.spread[None, :, None]) ** 2, axis=1)
    shape, rate = (_FIRST_DF + data.n_columns) / 2, (_FIRST_DF + distance) / 2
    odds = rate**-shape
    if first_step == "random":
        odds = jax.random.uniform(jax.random.fold_in(key, 1), rate.shape)
    held = odds * (block.weights / odds.sum(axis=0))[None]
    scaled = held * shape / rate
    sums = Statistics(
        log_evidence=jnp.zeros(()),
        count=jnp.append(held.sum(axis=1), 0),
        scale=scaled.sum(axis=1),
        log_scale=jnp.sum(held * (digamma(shape) - jnp.log(rate)), axis=1),
        first=jnp.einsum("kn,kin->ki", scaled, residual),
        second=jnp.einsum("kn,kin,kjn->kij", scaled, residual, residual),
    )
    return model.update(state, sums)[0]
