"""Every public output of every result: its gradient is right or refused, and its products exact.

The gradients of the fits themselves are in test_gradients.py. Here a result's parameters and the
rows that it is asked about move, each in one random direction.
"""

import dataclasses
import re
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import vbmix
from tests.tables import KEY, blank, two_blobs, wrong_cells

X = two_blobs(sizes=(280, 120))[0]
X[:8] = np.random.default_rng(0).uniform(-20, 20, (8, 2))  # for a background
WIDER, CLASSES, _ = wrong_cells(share=0)
WIDER = blank(WIDER, 0.1)


def student(**settings):
    return vbmix.fit(vbmix.StudentMixture(2, **settings), KEY, X)


RESULTS = {
    "student": student,
    "factors": lambda: student(covariance="factor", n_factors=1),
    "laplace": lambda: vbmix.fit(vbmix.LaplaceMixture(2), KEY, X),
    "gtm": lambda: vbmix.fit(vbmix.GTM((8,), learn_df="shared"), KEY, X),
    "binned": lambda: vbmix.fit(vbmix.BinMarginalMixture(2), KEY, X[8:]),
    "ensemble": lambda: jax.tree.map(lambda a: np.stack([a, a]), student()).average(),
    "clusters": lambda: vbmix.fit_clusters(KEY, WIDER, 2),
    "classifier": lambda: vbmix.fit_classifier(KEY, WIDER, CLASSES),
    "imputer": lambda: vbmix.fit_imputer(KEY, WIDER),
    "detector": lambda: vbmix.fit_detector(KEY, WIDER),
}
OF_ROWS = """predict_proba log_prob impute impute_sd impute_interval describe outliers cells
distances without_suspects aic bic icl factor_scores project p_value log_p_value standard_errors
summary confidence_intervals shares classification_log_prob labels"""
OF_PARAMETERS = """weights means scales df background_weight loadings noise_variances variances
noise_scale magnification effective_sample_size separation"""
CALLS = {
    **{name: lambda own, rows, name=name: getattr(own, name)(rows) for name in OF_ROWS.split()},
    **{name: lambda own, rows, name=name: getattr(own, name) for name in OF_PARAMETERS.split()},
    "inverse": lambda own, rows: own.inverse(jnp.nan_to_num(rows[:, :1]) / 4),
    "largest_first": lambda own, rows: own.largest_first().means,
    "partial_fit": lambda own, rows: own.partial_fit(rows).means,
    "to_numpyro": lambda own, rows: own.to_numpyro().log_prob(rows),
    "sample": lambda own, rows: own.sample(KEY, 3),
    "sample_with_labels": lambda own, rows: own.sample_with_labels(KEY, 3),
    "sample_posterior": lambda own, rows: own.sample_posterior(KEY, 3),
    "impute_multiple": lambda own, rows: own.impute_multiple(KEY, rows, 1),
}
REFUSED = {
    "sample": "no gradient",
    "sample_with_labels": "no gradient",
    "sample_posterior": "no gradient|Draw from fit.components",
    "impute_multiple": "no gradient",
    "effective_sample_size": "no gradient",
    "standard_errors": "no gradient",
    "confidence_intervals": "no gradient",
    "summary": "on the host",
    "shares": "on the host",
    "labels": "on the host",
    "separation": "on the host",
    "classification_log_prob": "on the host",
}
# Whole numbers and constants; parts of the result, or other results; and readers of streams.
NO_NUMBERS = """predict converged levels n_parameters n_clusters n_factors has_factors suspects
cell_rate nodes groups plausible_counts agreement best_division level_probabilities
frame density best average member replace of components regroup base_fit with_gap_reference
lead votes tails voices predict_chunks refine"""
JOBS = ("clusters", "classifier", "imputer", "detector")
OF_FACTORS = {"loadings", "noise_variances", "factor_scores"}
KINDS = {
    "student": (vbmix.StudentFit, vbmix.Fit),
    "laplace": (vbmix.LaplaceFit, vbmix.Fit),
    "gtm": (vbmix.GTMFit, vbmix.Fit),
    "binned": (vbmix.BinMarginalFit, vbmix.Fit),
    "ensemble": (vbmix.StudentEnsemble, vbmix.Ensemble),
    "clusters": (vbmix.ClusterFit,),
    "classifier": (vbmix.ClassifierFit,),
    "imputer": (vbmix.ImputerFit,),
    "detector": (vbmix.DetectorFit,),
}


def outputs(result):
    """All the public names of its classes, so that a new one must be entered above."""
    if result == "factors":
        return [*sorted(OF_FACTORS), "scales", "impute_interval"]
    fields = {field.name for field in dataclasses.fields(KINDS[result][0])}
    names = {name for kind in KINDS[result] for name in vars(kind) if name[0] != "_"}
    if result in ("laplace", "gtm", "binned"):  # made of `describe` and `log_prob` by shared code
        names -= {"predict_proba", "impute", "aic", "bic", "icl"}
    return sorted(names - fields - set(NO_NUMBERS.split()) - OF_FACTORS)


@cache
def made(result):
    return RESULTS[result]()


def moved(tree, step):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: leaf * (1 + step * rng.normal(size=np.shape(leaf))), tree)


def with_moved_parameters(result, step):
    if isinstance(result, vbmix.Ensemble):
        return result.replace(fits=with_moved_parameters(result.fits, step))
    if not isinstance(result, vbmix.Fit):
        return result.replace(base_fit=with_moved_parameters(result.base_fit, step))
    model, state = result.model, result.state
    return result.replace(state=model.at_coordinates(state, moved(model.coordinates(state), step)))


def inexact_products(lowered):
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    return [own for own in products if "HIGHEST, HIGHEST" not in own and "xf" in own]


@pytest.mark.parametrize(
    ("result", "name"),
    [
        pytest.param(result, name, marks=pytest.mark.xdist_group(f"outputs of {result}"))
        for result in RESULTS
        for name in outputs(result)
    ],
)
def test_a_gradient_matches_central_differences_or_is_refused(result, name):
    own = made(result)
    rows = WIDER[:12] if result in JOBS else X[5::20][:12] / 3  # between the clusters
    rows = rows + 0.0123  # off the knots of maps, and the centres of a Laplace mixture
    direction = np.random.default_rng(2).normal(size=rows.shape)

    def total(steps):
        with jax.numpy_rank_promotion("allow" if name == "to_numpyro" else "raise"):
            found = CALLS[name](with_moved_parameters(own, steps[0]), rows + steps[1] * direction)
        leaves = [leaf for leaf in jax.tree.leaves(found) if leaf.dtype.kind == "f"]
        rng = np.random.default_rng(1)
        return sum(
            jnp.sum(rng.normal(size=leaf.shape) * jnp.where(jnp.isfinite(leaf), leaf, 0))
            for leaf in leaves
        )

    both = jax.jit(jax.value_and_grad(total))
    if name in REFUSED:
        with pytest.raises(TypeError, match=REFUSED[name]):
            both.trace(np.zeros(2))
        return
    lowered = both.lower(np.zeros(2))
    assert name == "to_numpyro" or not inexact_products(lowered)  # numpyro has products of its own
    program, size = lowered.compile(), 1e-5 if name == "impute_interval" else 1e-6
    expected = [(program(size * e)[0] - program(-size * e)[0]) / 2 / size for e in np.eye(2)]
    assert np.any(expected) or (result, name) == ("gtm", "weights")
    np.testing.assert_allclose(program(np.zeros(2))[1], expected, rtol=2e-3, atol=1e-6)


@pytest.mark.xdist_group("outputs of student")
def test_the_end_of_an_interval_moves_as_scipys_quantile_does():
    fit = vbmix.fit(vbmix.StudentMixture(2), KEY, two_blobs()[0] / 1.5)
    weights, means, scales, df = map(np.asarray, (fit.weights, fit.means, fit.scales, fit.df))
    assert fit.background_weight == 0

    def upper(seen, level):
        sd, slope = np.sqrt(scales[:, 0, 0]), scales[:, 0, 1] / scales[:, 0, 0]
        shares, z = weights * stats.t.pdf(seen, df, means[:, 0], sd), (seen - means[:, 0]) / sd
        scale = np.sqrt((df + z**2) / (df + 1) * (scales[:, 1, 1] - slope * scales[:, 0, 1]))
        gap = stats.t(df + 1, means[:, 1] + slope * z * sd, scale)
        return optimize.brentq(lambda y: shares @ (gap.cdf(y) - (1 + level) / 2), -50, 50)

    def ours(seen, level):
        return fit.impute_interval(jnp.array([[seen, np.nan]]), level)[1][0, 1]

    expected = optimize.approx_fprime([0, 0.95], lambda both: upper(*both), 1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(ours, (0, 1)))(0.0, 0.95), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        vbmix.StudentMixture(2, cells=True),
        vbmix.StudentMixture(2, covariance="factor"),
        vbmix.LaplaceMixture(2),
        vbmix.GTM((8,)),
        vbmix.BinMarginalMixture(2),
    ],
    ids=["student", "factors", "laplace", "gtm", "binned"],
)
def test_every_product_of_a_fit_asks_for_its_precision(model):
    def work(x):
        fit, data = vbmix.fit(model, KEY, x), model.prepare(x, None, None)
        return fit, model.advance(fit.state, data), fit.sample(KEY, 3)

    assert not inexact_products(jax.jit(work).lower(X.astype(np.float32)))
    assert inexact_products(jax.jit(lambda x: x.T @ x).lower(X))
