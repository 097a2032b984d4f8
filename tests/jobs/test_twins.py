"""What the jobs do on the host to spare a compile is what the core does."""

import jax
import numpy as np

import vbmix
from tests.tables import KEY
from vbmix.jobs.cluster.cleaning import given_observed
from vbmix.jobs.latent_classes import LatentClasses
from vbmix.student.kernels import conditioning


def test_the_cluster_job_conditions_on_gaps_as_the_kernel_does():
    rng = np.random.default_rng(0)
    gap, root = rng.random((40, 4)) < 0.3, rng.normal(size=(4, 8))
    residual, precision = rng.normal(size=(2, 40, 4)) * ~gap, root @ root.T
    rows = np.flatnonzero(gap.any(axis=1))[:, None]
    slots = np.argsort(~gap[rows[:, 0]], axis=1, kind="stable")
    used = gap[rows, slots]
    distance, shift, spread = given_observed(residual, precision, rows, slots, used)

    @jax.jit
    def kernel(*arguments):
        given = conditioning._own_patterns(4, None)(*arguments)
        return given.distance, given.residual.mT, given.variance().mT

    expected = jax.device_get(kernel(residual.mT, gap.T, np.array([precision] * 2)))
    np.testing.assert_allclose(distance, expected[0], atol=1e-9)
    np.testing.assert_allclose(shift, expected[1][:, rows, slots] * used, atol=1e-9)
    variance = spread.diagonal(0, 1, 2) * used
    np.testing.assert_allclose(variance, expected[2][0, rows, slots], atol=1e-9)


def test_latent_classes_are_the_student_mixture_of_categories():
    rng, levels = np.random.default_rng(0), (3, 2, 4)
    classes = np.arange(120) % 3 == 0
    codes = np.where(
        rng.random((120, 3)) < 0.5, classes[:, None], rng.integers(levels, size=(120, 3))
    )
    codes = np.where(rng.random(codes.shape) < 0.1, np.nan, codes)
    labels = np.where(np.arange(120) < 60, classes, -1)
    weights = np.full(120, 1e4)  # so that E log θ is log E θ, which the twin uses
    twin = LatentClasses.of(rng, codes, levels, labels, weights, (2, 1), 200)
    table = {"weights": weights, "labels": labels, "schema": vbmix.Schema.from_levels(levels)}
    model = vbmix.StudentMixture(2, background=False)
    fit = vbmix.fit(model, KEY, codes, **table, n_init=1, tol=1e-13)
    tables = np.hstack(fit.level_probabilities)
    np.testing.assert_allclose(np.exp(twin.log_tables), tables, atol=1e-4)
