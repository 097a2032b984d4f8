"""The cluster job's parts, each against a textbook form or a library."""

import numpy as np
import pytest
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from scipy.special import gammaln, logsumexp
from sklearn.metrics import cohen_kappa_score

from tests.tables import KEY, agreement, blank, wrong_cells
from vbmix.jobs.cluster import cleaning, consensus, members, sample, views
from vbmix.jobs.crosstabs import adjusted_rand_index, crosstab
from vbmix.jobs.request import Request

RNG = np.random.default_rng


def textbook_em(z, codes, weights, r, floor, tied, passes):
    """One Student mixture with one category, a component at a time."""
    (d, df), u = (z.shape[1], members.DF), np.ones_like(r)
    for _ in range(passes):
        held = r * weights
        means = [np.average(z, axis=0, weights=w) for w in held * u]
        scatters = [(w * (z - m).T) @ (z - m) for w, m in zip(held * u, means, strict=True)]
        pooled, log_rho, u = sum(scatters) / weights.sum(), [], []
        for w, mean, scatter in zip(held, means, scatters, strict=True):
            scale = pooled if tied else (scatter + (d + 2) * pooled) / (w.sum() + d + 2)
            scale = scale + np.diag(floor + 1e-4 * np.diag(scale))
            table = np.bincount(codes, w) + 0.5
            log_rho.append(
                np.log(w.sum() / weights.sum() * table[codes] / table.sum())
                + stats.multivariate_t(mean, scale, df).logpdf(z)
            )
            distance = np.sum((z - mean) * np.linalg.solve(scale, (z - mean).T).T, axis=1)
            u.append((df + d) / (df + distance))
        total = logsumexp(log_rho, axis=0)
        r, u = np.exp(log_rho - total), np.array(u)
    constant = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df * np.pi)
    return r, (total - constant) @ weights


@pytest.mark.parametrize("tied", [False, True])
def test_members_side_by_side_are_the_mixtures_fitted_one_at_a_time(tied):
    rng, sizes = RNG(0), [1, 2, 4]
    z = rng.normal(size=(90, 3)) @ rng.normal(size=(3, 3)) + 3 * rng.integers(2, size=(90, 1))
    codes, weights, floor = rng.integers(3, size=90), rng.uniform(0.5, 2, 90), np.full(3, 0.01)
    starts = [rng.dirichlet(np.full(size, 0.2), 90).T for size in sizes]
    owner, pooling = np.repeat(np.arange(3), sizes), np.array(np.inf if tied else 5.0)
    inputs = z, np.eye(3)[codes], np.ones((3, 1)), weights, floor, pooling, owner, np.vstack(starts)
    responsibility, likelihood = members.run_em(members.Inputs(*inputs), 3, 6)
    expected = [textbook_em(z, codes, weights, start, floor, tied, 6) for start in starts]
    np.testing.assert_allclose(responsibility, np.vstack([r for r, _ in expected]), atol=1e-5)
    np.testing.assert_allclose(likelihood, [total for _, total in expected], rtol=1e-6)


def test_components_merge_as_scipy_merges_them():
    distance = squareform(RNG(0).random(66))
    expected = hierarchy.cut_tree(hierarchy.linkage(squareform(distance), "average"))
    for count, cut in consensus.average_linkage(1 - distance, np.ones(12)).items():
        assert set(cut) == set(range(count)) and agreement(cut, expected[:, 12 - count]) == 1


def test_the_consensus_outvotes_each_member_and_agreement_is_cohens_kappa():
    rng, truth, weights = RNG(0), np.arange(600) % 3, np.ones(600, np.float32)
    noisy = np.where(rng.random((15, 600)) < 0.15, rng.integers(3, size=(15, 600)), truth)
    renamed = [np.eye(3)[rng.permutation(3)[labels]].T for labels in noisy]
    found = consensus.consensus([consensus.Tree.of(r, 1, weights) for r in renamed], weights, 3)
    assert agreement(found.labels, truth) == 1
    kappas = [np.mean([cohen_kappa_score(truth == k, m == k) for m in noisy]) for k in range(3)]
    assert found.agreement == pytest.approx(min(kappas), abs=1e-4)


def test_the_adjusted_rand_index_is_scikit_learns():
    first, noise = RNG(0).integers(4, size=(2, 200))
    second = np.where(noise, first, 5)
    found = adjusted_rand_index(crosstab(first, second, np.ones(200)))
    assert found == pytest.approx(agreement(first, second))


def test_the_sample_favours_far_rows_and_its_weights_undo_that():
    x = RNG(0).normal(size=(8000, 2))
    x[:40] += 12
    drawn = sample.draw_sample(Request(KEY, x))
    far = drawn.x[:, 0] > 6
    assert len(drawn.x) == pytest.approx(sample.MOST_ROWS, abs=2) and far.sum() == 40
    assert np.average(far, weights=drawn.weights) == pytest.approx(0.005, rel=0.1)
    np.testing.assert_array_equal(drawn.x[drawn.place[drawn.place >= 0]], x[drawn.place >= 0])
    np.testing.assert_array_equal(sample.draw_sample(Request(KEY, x[::-1])).x, drawn.x)


def test_copies_of_measured_rows_are_no_evidence_and_repeated_answers_are():
    measured, answers = RNG(0).normal(size=(60, 3)), RNG(0).integers(2, size=(900, 4)) * 1.0
    assert sample.draw_sample(Request(KEY, np.tile(measured, (5, 1)))).weights.sum() < 61
    assert sample.draw_sample(Request(KEY, answers)).weights.sum() == pytest.approx(900)


def test_weighted_quantiles_are_numpys():
    x, weights, shares = blank(RNG(0).normal(size=(50, 3)), 0.2), RNG(1).random(50), [0.1, 0.5]
    expected = [
        np.quantile(c[c == c], shares, weights=weights[c == c], method="inverted_cdf") for c in x.T
    ]
    np.testing.assert_array_equal(sample.quantiles(x, weights, shares).T, expected)


def test_gaps_are_drawn_from_their_conditional_distribution():
    rng = RNG(0)
    z = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 4000)
    gappy = np.where((np.arange(4000) < 1200)[:, None] & [False, True], np.nan, z)
    draws = cleaning.completions(rng, gappy, z[:, :0], np.ones(4000), np.ones((1, 4000)))
    first, second = next(draws), next(draws)
    np.testing.assert_array_equal(first[1200:], z[1200:])
    residual = first[:1200, 1] - 0.9 * z[:1200, 0]
    assert stats.kstest(residual / np.sqrt(1 - 0.81), "norm").statistic < 0.05
    assert np.corrcoef(residual, second[:1200, 1] - 0.9 * z[:1200, 0])[0, 1] < 0.15


def test_wrong_cells_are_blanked_and_a_long_tail_is_not():
    x, _, wrong = wrong_cells()
    rows = cleaning.clean(RNG(0), sample.draw_sample(Request(KEY, x)))
    kept = rows.sample.place >= 0
    flag, wrong = rows.gross[rows.sample.place[kept]], wrong[kept]
    assert rows.has_many_gross and flag[wrong].mean() > 0.9 and flag[~wrong].mean() < 0.005
    skewed = np.exp(RNG(0).normal(size=(400, 4)))
    rows = cleaning.clean(RNG(0), sample.draw_sample(Request(KEY, skewed)))
    assert not rows.has_many_gross and rows.gross.mean() < 0.002


def test_the_logarithmic_view_undoes_skew_either_way_and_knows_its_jacobian():
    normal = RNG(0).normal(size=(2000, 2))
    z, weights = np.exp(normal) * [1, -1], np.ones(2000)
    view = views.logarithmic(z, weights, views.dummy_coded(z[:, :0]))
    assert np.abs(np.sum(view.z * normal, axis=0) / 2000).min() > 0.97
    lognormal = stats.lognorm(1).logpdf(np.abs(z)).sum(axis=1).mean()
    found = stats.norm.logpdf(view.z).sum(axis=1).mean() + view.log_jacobian
    assert found == pytest.approx(lognormal, abs=0.02)
