"""A fitted Student mixture: its parameters in the units of x, and everything it can predict."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.data import Block
from vbmix.core.pytree import is_concrete
from vbmix.core.result import Fit
from vbmix.student import imputation
from vbmix.student.outliers import Outliers, score_rows
from vbmix.student.predictive import Predictive, predictive
from vbmix.student.tails import TAILS

Widths = tuple[int, ...]


class StudentFit(Fit):
    """The result of fitting a `StudentMixture`.

    Arrays keep a place for all K components; one that emptied itself has weight 0. With several
    components to a class, `predict` and `predict_proba` speak of classes.
    """

    @property
    def weights(self) -> Array:
        """(K,) shares of the clusters, which sum to 1."""
        return self._summary("weights")

    @property
    def background_weight(self) -> Array:
        """The share of rows that belong to no cluster; 0 if the fit has no background."""
        return self._summary("background_weight")

    @property
    def means(self) -> Array:
        """(K, d) centres."""
        return self._summary("means")

    @property
    def scales(self) -> Array:
        """(K, d, d) scale matrices. A cluster's covariance is df / (df - 2) times its scale."""
        return self._summary("scales")

    @property
    def df(self) -> Array:
        """(K,) degrees of freedom, 2 E α; infinite for Gaussian tails."""
        return self._summary("df")

    @property
    def n_clusters(self) -> Array:
        """The number of components that did not empty themselves."""
        return self._summary("n_clusters")

    @property
    def effective_sample_size(self) -> Array:
        """(K,) how many of the draws of the shape α count; 0 if α is not integrated."""
        return self._summary("effective_sample_size")

    def impute_sd(self, x: Any) -> Array:
        """(n, d) standard deviation of each missing cell given its row; 0 where observed."""
        return self._per_row(StudentFit._block_sd, x)

    def impute_interval(self, x: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        _check_probability("level", level)
        lower, upper = (
            self._fill(x, self._per_row(StudentFit._block_quantile, x, tail))
            for tail in ((1 - level) / 2, (1 + level) / 2)
        )
        return lower, upper

    def impute_multiple(self, key: Array, x: Any, n_imputations: int = 20) -> Array:
        """(n_imputations, n, d) completed tables, for `vbmix.pool`.

        Each draws the parameters from the posterior, and then the cells given them.
        """
        checks.check_count("n_imputations", n_imputations)
        tables = []
        for keys in jax.random.split(key, (n_imputations, 2)):
            mixture = imputation.draw_parameters(self._mixture, self.state, keys[0])
            tables.append(
                self._fill(x, self._per_row(StudentFit._block_draw, x, mixture, key=keys[1]))
            )
        return (np if isinstance(tables[0], np.ndarray) else jnp).stack(tables)

    def outliers(self, x: Any, level: float = 0.005) -> Outliers:
        """Each row's latent scale, tail probability, background probability and flag."""
        _check_probability("level", level)
        return self._per_row(StudentFit._block_outliers, x, level)

    def to_numpyro(self) -> Any:
        """The fitted density of complete rows as a numpyro distribution."""
        from vbmix.student.export import to_distribution  # numpyro is slow to import

        active = self.state.active[-1]
        with_background = bool(active) if is_concrete(active) else bool(self.model.background)
        return to_distribution(self._mixture, self.model.tails == "gaussian", with_background)

    @property
    def _mixture(self) -> Predictive:
        return predictive(self.model, self.state)

    def _summary(self, name: str) -> Array:
        if np.ndim(self.status):
            return jax.vmap(lambda fit: fit._summary(name))(self)
        return _summarise(self)[name]

    def _block_proba(self, block: Block, widths: Widths) -> Array:
        shares = self._mixture.evaluate(lambda rows: rows.cluster_share, block, widths)
        return shares.reshape(self.model.n_classes, -1, shares.shape[-1]).sum(axis=1)

    def _block_log_prob(self, block: Block, widths: Widths) -> Array:
        return self._mixture.evaluate(lambda rows: rows.log_density, block, widths)

    def _block_impute(self, block: Block, widths: Widths) -> Array:
        return _evaluate(self._mixture, imputation.cell_mean, block, widths)

    def _block_sd(self, block: Block, widths: Widths) -> Array:
        sd = _evaluate(self._mixture, imputation.cell_sd, block, widths)
        return jnp.where(jnp.isnan(block.values), sd * self.frame.spread[:, None], 0)

    def _block_quantile(self, block: Block, widths: Widths, probability: Array) -> Array:
        return _evaluate(self._mixture, imputation.cell_quantile, block, widths, probability)

    def _block_draw(self, block: Block, widths: Widths, mixture: Predictive, key: Array) -> Array:
        return _evaluate(mixture, imputation.draw_cells, block, widths, key)

    def _block_outliers(self, block: Block, widths: Widths, level: Array) -> Outliers:
        return _evaluate(self._mixture, score_rows, block, widths, level)

    def _draw(self, key: Array, n: int) -> tuple[Array, Array]:
        rows, components = self._mixture.draw(key, n)
        return rows, components // self.model.components_per_class


def _evaluate(mixture: Predictive, use: Any, block: Block, widths: Widths, *arguments: Any) -> Any:
    return mixture.evaluate(lambda rows: use(mixture, rows, *arguments), block, widths)


def _check_probability(name: str, value: Any) -> None:
    if is_concrete(value) and not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


@jax.jit
def _summarise(fit: StudentFit) -> dict[str, Array]:
    """All the parameters in one program, since each eager operation would compile its own."""
    model, state, mixture = fit.model, fit.state, fit._mixture
    factors = fit.frame.spread[None, :, None] * model.structure.dense(mixture.factor)
    tail = TAILS[model.tails].moments(state.posterior.tail, state.prior.tail, model.shape_method)
    return {
        "weights": mixture.weights,
        "background_weight": mixture.background_weight,
        "means": fit.frame.to_original(mixture.mean),
        "scales": factors @ jnp.swapaxes(factors, 1, 2),
        "df": jnp.full_like(mixture.df, jnp.inf) if model.tails == "gaussian" else mixture.df,
        "n_clusters": jnp.sum(mixture.weights > 0),
        "effective_sample_size": tail.effective_draws,
    }
