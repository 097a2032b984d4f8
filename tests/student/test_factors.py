"""Factor covariances, against dense SciPy densities and a bound that is summed term by term."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import vbmix
from tests.tables import KEY, agreement, blank

pytestmark = pytest.mark.xdist_group("factors")

MODEL = vbmix.StudentMixture(2, covariance="factor", n_factors=4)


def factor_table(n=300, d=13, seed=0):
    """Two t clusters with two factors each."""
    rng = np.random.default_rng(seed)
    labels = (np.arange(n) % 3 == 0) * 1
    loadings, centres = rng.normal(size=(2, d, 2)), 2 * rng.normal(size=(2, d))
    noise = np.einsum("ndq,nq->nd", loadings[labels], rng.normal(size=(n, 2)))
    noise += 0.5 * rng.normal(size=(n, d))
    return centres[labels] + noise / np.sqrt(rng.chisquare(6, (n, 1)) / 6), labels, loadings


WHOLE, LABELS, LOADINGS = factor_table()
X = blank(WHOLE, 0.2)


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(MODEL, KEY, X).largest_first()


def test_it_finds_the_clusters_their_factors_and_their_tails(fit):
    assert fit.converged and agreement(fit.predict(X), LABELS) == 1
    assert fit.n_factors.tolist() == [2, 2]
    truth = LOADINGS @ LOADINGS.mT + 0.25 * np.eye(13)
    assert np.linalg.norm(fit.scales - truth) < 0.25 * np.linalg.norm(truth)
    np.testing.assert_allclose(fit.df, 6, rtol=0.4)
    assert fit.n_parameters == 1 + 2 * (13 + 1 + 13 + 25) + (fit.background_weight > 0)


def test_densities_conditionals_and_scores_are_those_of_the_dense_matrices(fit):
    fit = fit.replace(state=fit.state.replace(active=np.array([True, True, False])))
    weights, means, scales, df, loadings = map(
        np.asarray, (fit.weights, fit.means, fit.scales, fit.df, fit.loadings)
    )
    found = [
        np.asarray(method(X))
        for method in (fit.log_prob, fit.impute, fit.impute_sd, fit.factor_scores)
    ]
    cells = fit.cells(X)
    for i, row in enumerate(X[:12]):
        seen, joint, centres, variances = ~np.isnan(row), [], [], []
        for k in range(2):
            block, residual = scales[k][seen][:, seen], (row - means[k])[seen]
            joint.append(
                np.log(weights[k])
                + stats.multivariate_t(0 * residual, block, df[k]).logpdf(residual)
            )
            pull, regression = (
                np.linalg.solve(block, residual),
                np.linalg.solve(block, scales[k][seen]),
            )
            centres.append(means[k] + residual @ regression)
            inflation = (df[k] + residual @ pull) / (df[k] + seen.sum() - 2)
            variances.append(inflation * np.diag(scales[k] - scales[k][:, seen] @ regression))
            np.testing.assert_allclose(found[3][i, k], pull @ loadings[k][seen], atol=1e-8)
            if k == LABELS[i] and not cells.flag[i].any():
                centres[k][seen] = row[seen] - pull / np.diag(np.linalg.inv(block))
                np.testing.assert_allclose(cells.expected[i], centres[k], atol=1e-8)
        shares = special.softmax(joint)
        mean = shares @ centres
        sd = np.sqrt(shares @ (np.abs(variances) + (centres - mean) ** 2))
        assert found[0][i] == pytest.approx(special.logsumexp(joint))
        np.testing.assert_allclose(
            [found[1][i, ~seen], found[2][i, ~seen]], [mean[~seen], sd[~seen]]
        )


@pytest.mark.parametrize("tails", ["joint", "gaussian"])
def test_the_bound_never_falls(tails):
    model, data = MODEL.replace(tails=tails), vbmix.prepare(X, np.arange(300) % 3 + 0.5)
    state, trace = model.init(KEY, data), []
    for _ in range(60):
        state, info = model.step(state, data)
        trace.append(float(info.objective))
    assert np.diff(trace).min() > -1e-7 and trace[-1] > trace[0] + 50


def test_the_bound_is_the_mean_log_ratio_of_draws_from_the_posterior():
    """E_q [log p(x, f, μ, W, Ψ) - log q], by Monte Carlo, for one Gaussian component."""
    prior = vbmix.Prior(scale=2.0, mean_precision=0.1, dof=5)
    model = MODEL.replace(
        n_components=1, tails="gaussian", background=False, prior=prior, n_factors=2
    )
    x, rng, draws = X[LABELS == 0][:20, :5], np.random.default_rng(0), 20_000
    fit = vbmix.fit(model, KEY, x, n_init=1, max_iter=4)
    frame, prior, q = jax.tree.map(np.asarray, (fit.frame, fit.state.prior, fit.state.posterior))
    z, seen = np.nan_to_num((x - frame.origin - frame.centre) / frame.spread), ~np.isnan(x)
    centre, v = np.c_[q.factors.loadings[0], q.mean[0]], np.exp(q.factors.log_variance[0])
    mean_precision, shape = q.factor[0] ** -2, np.exp(q.factors.log_dof[0]) / 2
    alpha = np.r_[1 / np.mean(mean_precision[:, None] * centre**2 + v, axis=0)[:2], 0.1]

    of_precision = stats.gamma(shape, scale=mean_precision / shape)
    precision = of_precision.rvs((draws, 5), rng)
    sd = precision[..., None] ** -0.5
    w = rng.normal(centre, sd * np.sqrt(v))
    total = (
        stats.gamma(2.5, scale=2 / prior.scale).logpdf(precision) - of_precision.logpdf(precision)
    ).sum(1)
    total += (
        stats.norm.logpdf(w, 0, sd / np.sqrt(alpha)) - stats.norm.logpdf(w, centre, sd * np.sqrt(v))
    ).sum((1, 2))
    for row, has in zip(z, seen, strict=True):
        scaled = centre[has, :2].T * mean_precision[has]
        covariance = np.linalg.inv(np.diag(1 + v[has, :2].sum(axis=0)) + scaled @ centre[has, :2])
        of_f = stats.multivariate_normal(covariance @ scaled @ (row - q.mean[0])[has], covariance)
        f = of_f.rvs(draws, rng)
        cells = stats.norm.logpdf(
            row, np.einsum("sdq,sq->sd", w[..., :2], f) + w[..., 2], sd[..., 0]
        )
        cells -= precision * prior.variance_floor / 2 + np.log(frame.spread)
        total += cells[:, has].sum(axis=1) + stats.norm.logpdf(f).sum(axis=1) - of_f.logpdf(f)
    assert stats.sem(total) < 0.05
    assert float(fit.objective) == pytest.approx(total.mean(), abs=4 * stats.sem(total))


def test_intervals_cover_and_draws_have_the_conditional_spread(fit):
    gaps, (lower, upper) = np.isnan(X), fit.impute_interval(X, 0.9)
    assert np.mean(((lower < WHOLE) & (upper > WHOLE))[gaps]) == pytest.approx(0.9, abs=0.04)
    scores = (fit.impute_multiple(KEY, X, 8) - fit.impute(X)[None])[:, gaps] / fit.impute_sd(X)[
        gaps
    ][None]
    assert np.std(scores) == pytest.approx(1.03, abs=0.08)
    draws, labels = map(np.asarray, fit.sample_with_labels(KEY, 40_000))
    covariance = fit.scales[0] * fit.df[0] / (fit.df[0] - 2)
    assert np.linalg.norm(np.cov(draws[labels == 0].T) - covariance) < 0.08 * np.linalg.norm(
        covariance
    )


def test_a_wrong_cell_is_flagged_and_leaves_its_row_alone(fit):
    x = X.copy()
    x[:, 4] = np.where(np.arange(300) % 20 == 1, WHOLE[:, 4] + 9, X[:, 4])
    flag = np.asarray(fit.cells(x).flag)
    assert flag[1::20, 4].mean() > 0.85 and flag.sum() < 20


def test_a_stream_and_batches_seen_once_reach_the_same_fit(fit):
    streamed = vbmix.fit_stream(
        MODEL, KEY, X, start=fit, chunk_rows=150, pilot_rows=100, max_iter=200
    )
    assert np.mean(streamed.log_prob(X)) == pytest.approx(float(fit.log_prob(X).mean()), abs=0.02)
    more, online = blank(factor_table(n=3300)[0], 0.2), fit
    for batch in np.split(more[:3000], 10):
        online = online.partial_fit(batch)
    assert online.log_prob(more[3000:]).mean() > fit.log_prob(more[3000:]).mean() + 0.05


def test_no_array_has_two_axes_of_columns():
    def use(x):
        fit = vbmix.fit(MODEL.replace(cells=True, prune=True), KEY, x)
        again = vbmix.fit(MODEL, KEY, x, start=fit).partial_fit(x)
        rest = fit.impute_multiple(KEY, x, 1), fit.sample(KEY, 3), fit.bic(x), fit.loadings
        return again, fit.describe(x), fit.impute_interval(x), fit.cells(x), rest

    program = str(jax.make_jaxpr(use)(np.zeros((40, 211))))
    assert "211,64]" in program and "211,211" not in program


def test_n_factors_goes_with_factor_covariances():
    with pytest.raises(ValueError, match="together with covariance='factor'"):
        vbmix.StudentMixture(2, n_factors=3)
