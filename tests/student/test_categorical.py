"""Categories inside the variational model, against enumeration and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp, multigammaln

import vbmix
from tests.tables import KEY, MIXED_LEVELS, agreement, mixed_codes
from vbmix import Prior, Schema, StudentMixture

pytestmark = pytest.mark.xdist_group("mixed")

SCHEMA = Schema.from_levels(MIXED_LEVELS)
X, LABELS = mixed_codes()
CODES, CODE_SCHEMA = X[:, ::2], Schema.from_levels(MIXED_LEVELS[::2])
MODEL = StudentMixture(2)
TINY = np.array([[0, 1, 3], [2, np.nan, 0], [0, 1, 1], [np.nan, 0, 0], [2, 0, np.nan], [1, 1, 3]])


@pytest.fixture(scope="module")
def fit():
    return vbmix.fit(MODEL, KEY, X, schema=SCHEMA).largest_first()


def expected_log(shapes):
    return digamma(shapes) - digamma(shapes.sum())


def dirichlet_terms(shapes, prior):
    """E log p + H[q] of one Dirichlet."""
    log_prior = gammaln(prior.sum()) - gammaln(prior).sum() + (prior - 1) @ expected_log(shapes)
    return log_prior + stats.dirichlet(shapes).entropy()


def log_polya(codes, n_levels, prior=0.5):
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=n_levels)
    total = gammaln(n_levels * prior) - gammaln(n_levels * prior + counts.sum())
    return total + np.sum(gammaln(prior + counts) - gammaln(prior))


def test_the_bound_equals_a_sum_over_every_assignment():
    model = StudentMixture(2, background=True, prior=Prior(concentration=0.7))
    weights = np.array([1, 1, 2, 1, 1, 1])
    data = vbmix.prepare(TINY, weights, schema=CODE_SCHEMA)
    state = model.step(model.init(KEY, data), data)[0]
    shares = np.exp(state.posterior.log_concentration)
    tables = [np.split(row, [3, 5]) for row in np.exp(state.posterior.log_levels)]
    total = dirichlet_terms(shares, np.full(3, 0.7))
    total += sum(dirichlet_terms(t, np.full(len(t), 0.5)) for own in tables for t in own)

    def expected_log_joint(row, component):
        seen = [(column, int(code)) for column, code in enumerate(row) if code == code]
        cells = [
            expected_log(tables[component][c])[code] if component < 2 else -np.log((3, 2, 4)[c])
            for c, code in seen
        ]
        return expected_log(shares)[component] + sum(cells)

    rows = np.repeat(TINY, weights, axis=0)
    terms = np.array([[expected_log_joint(row, k) for k in range(3)] for row in rows])
    every = itertools.product(range(3), repeat=len(rows))
    total += logsumexp([terms[np.arange(len(rows)), z].sum() for z in every])
    assert model.step(state, data)[1].objective == pytest.approx(total, rel=1e-12)


def test_with_every_row_labelled_the_bound_is_the_evidence():
    numbers = np.random.default_rng(0).normal(size=(6, 2))
    labels = np.array([0, 1, 0, 1, 1, 0])
    prior = Prior(concentration=1, mean=0, mean_precision=0.5, scale=1, dof=4)
    model = StudentMixture(2, tails="gaussian", background=False, prior=prior)
    x = np.column_stack([TINY[:, 0], numbers[:, 0], TINY[:, 1], numbers[:, 1], TINY[:, 2]])
    fit = vbmix.fit(model, KEY, x, labels=labels, schema=SCHEMA, n_init=1, tol=1e-12)

    evidence = log_polya(labels.astype(float), 2, prior=1)
    for own in (labels == 0, labels == 1):
        n, mean = own.sum(), numbers[own].mean(axis=0)
        scale = np.eye(2) + n * np.cov(numbers[own].T, bias=True)
        scale += 0.5 * n / (0.5 + n) * np.outer(mean, mean)
        evidence += np.log(0.5 / (0.5 + n)) - n * np.log(np.pi)
        evidence += multigammaln((4 + n) / 2, 2) - multigammaln(2, 2)
        evidence -= (4 + n) / 2 * np.linalg.slogdet(scale)[1]
        evidence += sum(map(log_polya, TINY[own].T, (3, 2, 4)))
    assert fit.objective == pytest.approx(evidence, rel=1e-10)


@pytest.mark.parametrize(("x", "schema"), [(X, SCHEMA), (CODES, CODE_SCHEMA)], ids=["mixed", "all"])
def test_plain_steps_never_lower_the_bound(x, schema):
    model, data = StudentMixture(4, starts="random"), vbmix.prepare(x, schema=schema)
    state, bounds = model.init(KEY, data), []
    for _ in range(80):
        state, info = model.step(state, data)
        bounds.append(float(info.objective))
    assert np.diff(bounds).min() > -1e-8 and bounds[-1] > bounds[0] + 50


def test_the_tables_are_recovered(fit):
    assert agreement(fit.predict(X), LABELS) > 0.93
    np.testing.assert_allclose(fit.level_probabilities[1], [[0.9, 0.1], [0.1, 0.9]], atol=0.06)
    np.testing.assert_allclose(fit.means, [[0, 0], [3, 3]], atol=0.2)


def test_categories_alone_find_their_count():
    x = np.column_stack([CODES, mixed_codes(1)[0][:, ::2]])
    fit = vbmix.fit(StudentMixture(5, prune=True), KEY, x, schema=Schema.from_levels((3, 2, 4) * 2))
    assert fit.n_clusters == 2 and agreement(fit.predict(x), LABELS) > 0.9
    assert not np.isnan(fit.impute_multiple(KEY, x, 1)).any()
    assert fit.sample(KEY, 5).shape == (5, 6)


def test_summing_over_the_levels_gives_the_density_with_them_missing(fit):
    with_background = fit.replace(state=fit.state.replace(active=np.ones(3, bool)))
    with_background.state.posterior.log_concentration[-1] = 3  # a background of about 5%
    every = list(itertools.product(range(3), [1.0], range(2), [2.5], range(4)))
    rows = np.array([*every, [np.nan, 1, np.nan, 2.5, np.nan]])
    log_prob = with_background.log_prob(np.vstack([rows, X[len(rows) :]]))
    assert logsumexp(log_prob[:24]) == pytest.approx(float(log_prob[24]), rel=1e-12)
    rows[:, 1::2] = np.nan
    log_prob = with_background.log_prob(np.vstack([rows, X[len(rows) :]]))
    assert (logsumexp(log_prob[:24]), log_prob[24]) == pytest.approx((0, 0), abs=1e-12)


def test_a_gap_gets_the_level_of_highest_density(fit):
    filled, lacking = np.asarray(fit.impute(X)), np.isnan(X[:, 4])
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    densities = [fit.log_prob(np.column_stack([X[:, :4], np.full(400, c)])) for c in range(4)]
    np.testing.assert_array_equal(filled[lacking, 4], np.argmax(densities, axis=0)[lacking])
    assert set(filled[lacking, 4]) == {0, 3}
    assert np.isnan(fit.impute_sd(X)[lacking, 4]).all()


def test_draws_follow_the_tables(fit):
    rows, clusters = map(np.asarray, fit.sample_with_labels(KEY, 20_000))
    for k in range(2):
        shares = np.bincount(rows[clusters == k, 4].astype(int)) / np.sum(clusters == k)
        np.testing.assert_allclose(shares, fit.level_probabilities[2][k], atol=0.02)
    x = np.column_stack([X[:, :4], np.where(LABELS == 1, np.nan, X[:, 4])])
    drawn = np.asarray(fit.impute_multiple(KEY, x, 20))[:, LABELS == 1, 4]
    assert np.mean(drawn == 3) == pytest.approx(float(fit.level_probabilities[2][1, 3]), abs=0.05)


def test_integer_weights_are_repeated_rows():
    weights = np.r_[np.full(20, 2), np.ones(360), np.zeros(20)].astype(int)
    weighted = vbmix.fit(MODEL, KEY, X, weights=weights, schema=SCHEMA, n_init=1)
    repeated = vbmix.fit(MODEL, KEY, np.repeat(X, weights, axis=0), schema=SCHEMA, n_init=1)
    np.testing.assert_allclose(weighted.trace, repeated.trace, rtol=1e-9)


def test_traced_tables_fit_as_concrete_ones_and_bad_codes_are_a_status():
    def run(x):
        fit = vbmix.fit(MODEL, KEY, x, schema=SCHEMA, n_init=1)
        return fit.objective, fit.status, fit.impute(x)

    objective, status, filled = jax.jit(jax.vmap(run))(np.stack([X, X + np.eye(5)[2]]))
    alone = run(X)
    assert status.tolist() == [vbmix.Status.CONVERGED, vbmix.Status.INVALID_DATA]
    assert objective[0] == pytest.approx(float(alone[0]), rel=1e-9)
    np.testing.assert_allclose(filled[0], alone[2], atol=1e-6)


def test_streams_and_shards_give_the_fit_in_memory():
    options = {"n_init": 1, "tol": 1e-9}
    whole = vbmix.fit(MODEL, KEY, vbmix.prepare(X, schema=SCHEMA, pilot_rows=128), **options)
    streamed = vbmix.fit_stream(
        MODEL, KEY, np.array_split(X, 3), schema=SCHEMA, chunk_rows=128, pilot_rows=128, **options
    )
    sharded = vbmix.fit(MODEL, KEY, vbmix.shard(X, schema=SCHEMA, pilot_rows=128), **options)
    for other in (streamed, sharded):
        np.testing.assert_allclose(other.trace, whole.trace, rtol=1e-10)
        assert other.schema == SCHEMA


def test_later_batches_move_the_tables(fit):
    changed = X.copy()
    changed[:, 2] = 0
    later = fit.partial_fit(changed, forgetting=1)
    before, after = (float(f.level_probabilities[1][1, 1]) for f in (fit, later))
    assert after == pytest.approx(before * 0.9 / 1.9, abs=0.03)


def test_a_code_of_no_level_is_named_in_fitting_and_missing_in_prediction(fit):
    odd, blanked = X.copy(), X.copy()
    odd[7, 2], blanked[7, 2] = 2, np.nan
    with pytest.raises(ValueError, match="row 7, column 2, whose codes go from 0 to 1"):
        vbmix.fit(MODEL, KEY, odd, schema=SCHEMA)
    with pytest.warns(vbmix.UnseenLevelWarning, match="Column 2"):
        np.testing.assert_array_equal(fit.log_prob(odd), fit.log_prob(blanked))


@pytest.mark.parametrize(
    "model", [vbmix.LaplaceMixture(2), vbmix.GTM((4,)), vbmix.BinMarginalMixture(2)], ids=type
)
def test_the_other_families_refuse_categories_by_name(model):
    for x, schema in ((X, SCHEMA), (vbmix.prepare(X, schema=SCHEMA), None)):
        with pytest.raises(ValueError, match="only numbers, not the categories in column 0, 2, 4"):
            vbmix.fit(model, KEY, x, schema=schema)
