"""One spoiled manifold. Tests keep its shape, so that they share compiled programs."""

import jax
import pytest

import vbmix
from experiments.gtm.robustness import spoiled_manifold
from vbmix.gtm.model import GTM


@pytest.fixture(scope="session")
def x():
    return spoiled_manifold(0, 600, outliers=0.1, missing=0.2)[0]


@pytest.fixture(scope="session")
def student_fit(x):
    return vbmix.fit(GTM((12, 12)), jax.random.key(0), x)


@pytest.fixture(scope="session")
def gaussian_fit(x):
    return vbmix.fit(GTM((12, 12), noise="gaussian"), jax.random.key(0), x)


@pytest.fixture(scope="session")
def flexible_fit(x):
    """Every optional parameter is learned."""
    return vbmix.fit(GTM((12, 12), learn_df="node", scaling="learned"), jax.random.key(0), x)
