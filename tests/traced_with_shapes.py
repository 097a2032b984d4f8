"""Trace a fit and its predictions with the shapes in the signatures checked. Nothing compiles."""

import jax
import numpy as np
from jaxtyping import TypeCheckError, install_import_hook

CHECKED = ["core.numerics", "core.columns.codes", "core.data.frame", "core.density"]
CHECKED += [f"student.{name}" for name in ("updates", "kernels", "categorical", "background")]
CHECKED += ["student.predict.imputation", "student.predict.predictive", "laplace.density"]
CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
install_import_hook([f"vbmix.{name}" for name in CHECKED], CHECKER)

import vbmix  # noqa: E402
from vbmix.student.kernels import products  # noqa: E402


def use(model, schema, x):
    key = jax.random.key(0)
    fit = vbmix.fit(model, key, x, schema=schema, n_init=1)
    if isinstance(model, vbmix.StudentMixture):
        fit.impute_interval(x), fit.impute_sd(x), fit.impute_multiple(key, x, 1)
    return fit.describe(x), fit.log_prob(x), fit.sample(key, 7)


for model, levels, n_rows in [
    (vbmix.StudentMixture(2), (0, 0, 0), 25_000),
    (vbmix.StudentMixture(2, covariance="diag", tails="gaussian"), (0, 5, 0, 0, 2), 100),
    (vbmix.LaplaceMixture(2), (0, 0, 0), 100),
]:
    x, schema = np.zeros((n_rows, len(levels)), np.float32), vbmix.Schema.from_levels(levels)
    jax.eval_shape(lambda x, model=model, schema=schema: use(model, schema, x), x)
try:
    products.are_accurate(jax.numpy.zeros((2, 3)), jax.numpy.zeros((2, 2, 2)))
except TypeCheckError:
    print("checked")
