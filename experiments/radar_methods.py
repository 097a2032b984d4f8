"""The five methods of the radar study. Each returns its scores with one entry for each fit."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.mixture import GaussianMixture

import vbmix
from experiments.radar_checkpoints import Arrays
from experiments.radar_data import STARTS, stream
from experiments.radar_scores import score, stack
from experiments.radar_settings import PAPER_METHODS, Sweep
from vbmix.core.compiling import quick_jit

N_CLASSES = 10


def random_starts(
    method: str, n_components: int, table: Arrays, seed: int, numbers: Sequence[int], sweep: Sweep
) -> Arrays:
    """One vmapped batch of the paper's fits. A start's number gives SMM and GSMM the same key."""
    model = vbmix.StudentMixture(
        n_components,
        tails=PAPER_METHODS[method],
        background=False,
        learn_prior=False,
        starts="random",
    )
    keys = jnp.stack([stream(seed, STARTS, number) for number in numbers])
    fits = _fit_batch(model, keys, vbmix.prepare(table["x"]), sweep.tol, sweep.max_iter)
    fits = jax.device_get(fits)
    singles = [jax.tree.map(lambda leaf, at=at: leaf[at], fits) for at in range(len(numbers))]
    return stack([_score_fit(fit, table["x"], table["labels"]) for fit in singles])


@partial(quick_jit, static_argnums=4)
def _fit_batch(model: Any, keys: jax.Array, data: Any, tol: float, max_iter: int) -> Any:
    fit_one = partial(vbmix.fit, model, x=data, n_init=1, tol=tol, max_iter=max_iter)
    return jax.vmap(fit_one)(keys)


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


def _score_fit(fit: Any, x: np.ndarray, labels: np.ndarray, match: bool = True) -> Arrays:
    scores = score(labels, fit.predict_proba(x), match=match)
    return scores | {"converged": bool(fit.converged), "passes": int(fit.n_iter)}


SEARCHES = {"default": default, "supervised": supervised, "sklearn": sklearn}
