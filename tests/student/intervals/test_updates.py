"""The E-step for an interval cell, against the sum of that for exact cells over a grid."""

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY, t_table
from vbmix.core.data.layout import lay_out
from vbmix.core.runtime.jit import quick_jit

NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)
# A row, the column of its interval, and the bounds.
ROWS = [
    ([0.5, 0, -1, 0.3], 1, -np.inf, -0.5),
    ([3, np.nan, -3, 0], 3, 2, np.inf),
    ([0, np.nan, np.nan, np.nan], 0, -6, 1),
    ([7, 7, 0, 7], 2, -7.01, -7),
    ([0, 0, 0, 0], 0, 40, np.inf),
]
MODELS = {
    "full": vbmix.StudentMixture(3, background=True),
    "gaussian, tied": vbmix.StudentMixture(3, tails="gaussian", covariance="tied"),
    "diagonal": vbmix.StudentMixture(3, covariance="diag", tails="point", background=False),
    "factor": vbmix.StudentMixture(3, covariance="factor", n_factors=2, background=False),
}


@quick_jit
def statistics(model, state, data):
    return model.statistics(state, data)


def laid_out(x, weights):
    return lay_out(x, weights, None, np.zeros(4), shape=(1, 200), widths=(4,))


@pytest.mark.parametrize("name", MODELS)
def test_one_interval_in_a_row_is_exact(name):
    model, data = MODELS[name], vbmix.prepare(t_table(df=5)[0])
    state = model.init(KEY, data)
    for row, column, lower, upper in ROWS:
        ends = np.arcsinh(np.clip([lower, upper], -1e5, 1e5))
        position = ends.mean() + np.ptp(ends) / 2 * NODES
        x = np.tile(np.array(row, float), (200, 1))
        x[:, column] = np.sinh(position)
        each = [jax.device_get(statistics(model, state, laid_out(x, w))) for w in np.eye(200)]
        logs = np.array([own.log_evidence for own in each])
        shares = np.exp(logs - logs.max()) * np.cosh(position) * WEIGHTS * np.ptp(ends) / 2
        total = shares.sum()
        right = jax.tree.map(lambda *own, p=shares / total: np.tensordot(p, own, 1), *each)

        cells = vbmix.Intervals(x.copy(), x.copy())
        cells.lower[:, column], cells.upper[:, column] = np.where(
            np.isinf(e := [lower, upper]), np.nan, e
        )
        found = statistics(model, state, laid_out(cells, np.eye(200)[0]))
        assert found.log_evidence == pytest.approx(logs.max() + np.log(total), abs=5e-3)
        pairs = (jax.tree.leaves(own.replace(log_evidence=None)) for own in (found, right))
        for own, expected in zip(*pairs, strict=True):
            np.testing.assert_allclose(own, expected, rtol=5e-3, atol=2e-3, err_msg=str(row))
