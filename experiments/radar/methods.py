"""The five methods of the radar study. Each returns its scores with one entry for each fit."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.mixture import GaussianMixture

import vbmix
from experiments.radar.checkpoints import Arrays
from experiments.radar.data import STARTS, stream
from experiments.radar.scores import score, stack
from experiments.radar.settings import OpenSettings, Sweep
from experiments.radar.starts import first_state, paper_model
from vbmix.core.runtime.jit import quick_jit

N_CLASSES = 10


def random_starts(
    method: str,
    n_components: int,
    table: Arrays,
    seed: int,
    numbers: Sequence[int],
    sweep: Sweep,
    settings: OpenSettings,
) -> Arrays:
    """One batch of the paper's fits. A start's number gives SMM and GSMM the same key."""
    model, data = paper_model(method, n_components, settings), vbmix.prepare(table["x"])
    keys = jnp.stack([stream(seed, STARTS, number) for number in numbers])
    fits = _fit_batch(model, keys, data, sweep.tol, sweep.max_iter, settings.first_step)
    fits = jax.device_get(fits)
    singles = [jax.tree.map(lambda leaf, at=at: leaf[at], fits) for at in range(len(numbers))]
    return stack([_score_fit(fit, table["x"], table["labels"]) for fit in singles])


@partial(quick_jit, static_argnums=(4, 5), work="hot")
def _fit_batch(
    model: vbmix.StudentMixture,
    keys: jax.Array,
    data: vbmix.Data,
    tol: float,
    max_iter: int,
    first_step: str,
) -> vbmix.StudentFit:
    def fit_one(key: jax.Array) -> vbmix.StudentFit:
        start = first_state(model, key, data, first_step)
        return vbmix.fit(
            model, key, data, start=start, tol=tol, max_iter=max_iter, accelerate="anderson"
        )

    return jax.lax.map(fit_one, keys)  # under vmap each would wait for the slowest


def default(table: Arrays, seed: int, number: int) -> Arrays:
    """vbmix with nothing set but the number of clusters."""
    fit = vbmix.fit(vbmix.StudentMixture(N_CLASSES), stream(seed, STARTS, number), table["x"])
    return _score_fit(fit, table["x"], table["labels"])


def supervised(table: Arrays, seed: int, number: int) -> Arrays:
    """The same model given the labels, scored on pulses that neither it nor the PCA has seen."""
    model, key = vbmix.StudentMixture(N_CLASSES), stream(seed, STARTS, number)
    fit = vbmix.fit(model, key, table["x"], labels=table["labels"])
    return _score_fit(fit, table["new_x"], table["new_labels"], match=False)


def gaussian_mixture(seed: int, number: int) -> GaussianMixture:
    """scikit-learn's full-covariance mixture, with as many k-means starts as vbmix has starts."""
    return GaussianMixture(
        N_CLASSES,
        n_init=vbmix.StudentMixture.default_n_init,
        max_iter=vbmix.StudentMixture.default_max_iter,
        random_state=np.random.RandomState([seed, number]),
    )


def sklearn(table: Arrays, seed: int, number: int) -> Arrays:
    """That mixture on the features that `default` gets."""
    mixture = gaussian_mixture(seed, number).fit(table["x"])
    scores = score(table["labels"], mixture.predict_proba(table["x"]))
    return scores | {"converged": mixture.converged_, "passes": mixture.n_iter_}


def _score_fit(
    fit: vbmix.StudentFit, x: np.ndarray, labels: np.ndarray, match: bool = True
) -> Arrays:
    scores = score(labels, fit.predict_proba(x), match=match)
    kept = {"components": int(fit.n_clusters)}
    return scores | kept | {"converged": bool(fit.converged), "passes": int(fit.n_iter)}


SEARCHES = {"default": default, "supervised": supervised, "sklearn": sklearn}
