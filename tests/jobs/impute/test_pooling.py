import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import vbmix

RNG = np.random.default_rng(0)
WHOLE = pd.DataFrame(RNG.normal(size=(60, 3)), columns=["y", "a", "b"])
WHOLE["arm"], WHOLE["site"] = np.tile(["p", "q", "r"], 20), np.arange(60) // 5
TABLES = [WHOLE.assign(y=WHOLE["y"] + RNG.normal(size=60) * (WHOLE.index < 20)) for _ in range(6)]
MODELS = [smf.ols("y ~ arm + a + b", table).fit() for table in TABLES]


def test_pooling_matches_a_case_worked_by_hand():
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5])
    # Within 1 and between 1, so the total is 7 / 3 and df = 2 (1 + 3 / 4)².
    assert (pooled.estimate, pooled.df) == (2, pytest.approx(6.125))
    assert pooled.upper == pytest.approx(2 + stats.t(6.125).ppf(0.975) * np.sqrt(7 / 3))


def test_identical_imputations_give_the_complete_data_interval():
    pooled = vbmix.pool(np.ones((5, 2)), np.full((5, 2), 4.0))
    np.testing.assert_allclose(pooled.upper, 1 + 2 * stats.norm.ppf(0.975))
    assert vbmix.pool([1, 1], [4, 4], df=10).df == pytest.approx(10 * 11 / 13)


def test_a_small_sample_loses_degrees_of_freedom_to_the_gaps():
    # As above, so 4 / 7 of the variance is missing: Barnard and Rubin's formulas by hand.
    observed = 10 * 11 / 13 * (1 - 4 / 7)
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5], df=10)
    assert pooled.df == pytest.approx(1 / (1 / 6.125 + 1 / observed))


def test_no_variance_within_the_tables_still_gives_limits():
    pooled = vbmix.pool([1.0, 2.0, 3.0], [0.0, 0.0, 0.0], df=10)
    assert -100 < pooled.lower < 1 and 3 < pooled.upper < 100


def test_one_imputation_is_refused():
    with pytest.raises(ValueError, match="at least 2"):
        vbmix.pool([1.0], [1.0])


def test_the_observed_degrees_of_freedom_have_a_floor():
    assert vbmix.pool([1.0, 2.0, 3.0], [0.0, 0.0, 0.0], df=10).df == pytest.approx(1 / (1 / 2 + 1))


def test_p_value_and_fraction_of_missing_information_by_hand():
    pooled, increase = vbmix.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5]), 4 / 3
    assert pooled.p_value == pytest.approx(2 * stats.t(6.125).sf(2 / np.sqrt(7 / 3)))
    expected = (increase + 2 / (6.125 + 3)) / (increase + 1)
    assert pooled.fraction_missing_information == pytest.approx(expected)


def test_models_pool_as_in_statsmodels():
    imputer, tables = SimpleNamespace(), iter(TABLES)
    imputer.update = lambda: setattr(imputer, "data", next(tables))
    options = {"model_args_fn": lambda table: [table], "burn": 0, "nrep": 6, "skip": 0}
    theirs = sm.MI(imputer, sm.OLS, formula="y ~ arm + a + b", **options).fit()
    pooled = vbmix.pool(iter(MODELS))
    estimate, error, _, _, _, share = pooled
    np.testing.assert_allclose([estimate, error, share], [theirs.params, theirs.bse, theirs.fmi])
    assert pooled.names == ("Intercept", "arm[T.q]", "arm[T.r]", "a", "b")
    np.testing.assert_allclose(pooled.df, vbmix.pool(MODELS, df=55).df)
    assert (vbmix.pool(MODELS, df=np.inf).df > pooled.df).all()


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: smf.logit("I(1 * (y > 0)) ~ a + b", WHOLE).fit(disp=0),
        lambda: smf.mnlogit("I(site % 3) ~ a + b", WHOLE).fit(disp=0),
        lambda: smf.mixedlm("I(y + site) ~ a", WHOLE, groups="site").fit(),
        lambda: smf.phreg("I(y + 9) ~ a + b", WHOLE).fit(),
        lambda: smf.gee("y ~ a", "site", WHOLE).fit(),
    ],
    ids=["logit", "multinomial", "mixed", "cox", "gee"],
)
def test_copies_of_a_model_give_its_own_table(fitted):
    model = fitted()
    pooled = vbmix.pool([model] * 3)
    np.testing.assert_allclose(pooled.p_value, np.ravel(model.pvalues, "F"))
    assert len(set(pooled.names)) == np.size(model.params) and "a" in "".join(pooled.names)
    assert pooled.test(-1).p_value == pytest.approx(pooled.p_value[-1])


def test_clustered_errors_have_the_degrees_of_freedom_of_their_clusters():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": WHOLE["site"]}, "use_t": True}
    pooled = vbmix.pool([smf.ols("y ~ a", WHOLE).fit(**options)] * 2)
    np.testing.assert_allclose(pooled.df, 11 * 12 / 14)


def test_whatever_has_names_is_matched_by_them():
    expected, orders = vbmix.pool(MODELS), [range(5), *(RNG.permutation(5) for _ in range(5))]
    series = [own.params.iloc[order] for own, order in zip(MODELS, orders, strict=True)]
    variances = [own.bse[::-1] ** 2 for own in MODELS]
    bare = [own[named.index].to_numpy() for own, named in zip(variances, series, strict=True)]
    covariances = [own.cov_params().iloc[::-1] for own in MODELS]
    for arguments in (
        (series, variances),
        (series, bare),
        (series, [pd.Series(own) for own in bare]),
        (series, covariances),
        (pd.DataFrame(series), pd.DataFrame(variances).iloc[:, ::-1].add_prefix("var_")),
        ([dict(own) for own in series], [dict(own) for own in variances]),
        (pd.DataFrame(series), pd.DataFrame(variances)[::-1]),
        (pl.from_pandas(pd.DataFrame(series)), variances),
        ([SimpleNamespace(params=q, bse=u**0.5) for q, u in zip(series, variances, strict=True)],),
    ):
        pooled = vbmix.pool(*arguments, df=55)
        np.testing.assert_allclose(pooled, expected)
        assert pooled.names == expected.names
    joint = vbmix.pool(series, covariances, df=55).test(["b", "arm"])
    assert joint == pytest.approx(expected.test([1, 2, 4]))


def test_the_joint_test_without_gaps_is_the_f_test():
    ours, theirs = vbmix.pool(MODELS[:1] * 5).test(["a", "b"]), MODELS[0].f_test("a = 0, b = 0")
    assert ours[:3] == pytest.approx((theirs.fvalue, 2, 55 * 56 / 58))
    assert ours.p_value == pytest.approx(theirs.pvalue, abs=1e-3)


def test_the_joint_test_matches_a_case_worked_by_hand():
    # B = [[1, 1], [1, 1]] and U⁻¹ = [[2, -1], [-1, 2]] / 3, so r = (4 / 3) (2 / 3) / 2.
    estimates, within = np.array([[0.0, 1], [1, 2], [2, 3]]), np.array([[2.0, 1], [1, 2]])
    r, df = 4 / 9, 4 * 1.5 * (1 + 9 / 4) ** 2 / 2
    expected = 1 / (1 + r), 2, df, stats.f(2, df).sf(1 / (1 + r)), r
    for units in np.ones(2), np.array([1e-9, 1e9]):
        pooled = vbmix.pool(estimates * units, [within * np.outer(units, units)] * 3)
        assert pooled.test([0, 1]) == pytest.approx(expected)
    # Twice the tables: t = 10, and r = (7 / 6) (4 / 5) (2 / 3) / 2.
    for complete in np.inf, 1e9:
        joint = vbmix.pool([*estimates] * 2, [within] * 6, df=complete).test([0, 1])
        assert joint.df_denominator == pytest.approx(4 + 6 * (1 + 0.8 * 45 / 14) ** 2, rel=1e-5)


def test_the_joint_test_keeps_its_size_in_a_small_sample():
    """Three means, with a variance on 12 degrees of freedom and a fifth of the information lost."""
    rng, rejected = np.random.default_rng(0), []
    for _ in range(2000):
        variance = rng.chisquare(12) / 12
        estimates = 1.25**0.5 * rng.normal(size=3) + variance**0.5 / 2 * rng.normal(size=(10, 3))
        pooled = (vbmix.pool(estimates, [variance * np.eye(3)] * 10, df=df) for df in (12, np.inf))
        rejected.append([own.test(range(3)).p_value < 0.05 for own in pooled])
    small, large = np.mean(rejected, axis=0)
    assert 0.025 < small < 0.06 and large > 0.07


def test_the_table_prints_converts_and_pickles():
    pooled = pickle.loads(pickle.dumps(vbmix.pool(MODELS)))
    heading, *lines = (line.split() for line in str(pooled).splitlines())
    frame = pooled.to_frame().set_index("term")
    assert heading[-2:] == ["lambda", "fmi"] and [line[0] for line in lines] == list(frame.index)
    np.testing.assert_allclose(np.array(lines)[:, 1:].astype(float), frame, rtol=1e-3)
    assert pooled.to_frame("polars")["p_value"].to_list() == list(pooled.p_value)
    assert len(vbmix.pool([1, 2], [1, 1]).to_frame()) == 1
    assert len(vbmix.pool(np.ones((2, 3, 3)), np.ones((2, 3, 3))).to_frame()) == 9
    bare = type(pooled)(*pooled)  # as 0.3 pickled it
    assert bare.names is None and str(bare).count("\n") == 5 and len(bare._asdict()) == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vbmix.pool([1.0, 2.0]), "their variances"),
        (lambda: vbmix.pool(MODELS[0]), "at least 2 fitted models"),
        (lambda: vbmix.pool([MODELS[0], smf.ols("y ~ arm + a", WHOLE).fit()]), "have 'b'"),
        (lambda: vbmix.pool([{"a": 1}, {"a": np.nan}], [[1], [1]]), "'a' in analysis 1"),
        (lambda: vbmix.pool(np.ones((2, 3)), np.ones((2, 2))), "one shape"),
        (lambda: vbmix.pool(np.ones((2, 2)), np.ones((2, 2))).test([0, 1]), "needs covariances"),
        (lambda: vbmix.pool(np.ones((2, 2)), np.ones((2, 2, 2))).test([0, 1]), "singular"),
        (lambda: vbmix.pool(MODELS).test(["a", "c"]), "no coefficient 'c'"),
        (lambda: vbmix.pool(MODELS).test([]), "at least one"),
    ],
)
def test_what_cannot_be_pooled_or_tested_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
