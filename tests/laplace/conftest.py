"""One simulated table. Tests keep its shape and its gaps, so that they share compiled programs."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import vbmix
from vbmix.laplace.model import LaplaceMixture


class Simulation(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    x: np.ndarray


@pytest.fixture(scope="session")
def simulation():
    rng = np.random.default_rng(0)
    weights = np.array([0.5, 0.3, 0.2])
    means = np.array([[-3, 0, 2.0], [3, 1, -1], [0, -4, 0]])
    scales = np.array([[1, 0.5, 0.7], [0.6, 1.2, 1], [0.8, 0.8, 0.4]])
    component = rng.choice(3, 3000, p=weights)
    x = rng.laplace(means[component], scales[component])
    return Simulation(weights, means, scales, np.where(rng.random(x.shape) < 0.2, np.nan, x))


@pytest.fixture(scope="session")
def em_fit(simulation):
    return vbmix.fit(LaplaceMixture(3), jax.random.key(0), simulation.x)
