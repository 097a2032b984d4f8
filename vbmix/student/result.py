"""A fitted Student mixture: its parameters in the units of x, and everything it can predict."""

import functools
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from vbmix.core import checks
from vbmix.core.columns.codes import Levels, by_category, sizes
from vbmix.core.columns.intervals import CellTable, Intervals, censored, exact, replaced
from vbmix.core.data.layout import lay_out_for_fitting
from vbmix.core.density import NO_GRADIENT_OF_DRAWS
from vbmix.core.pytree import array_module, is_concrete, without_gradient
from vbmix.core.result import Description, Fit, in_float64_if_needed
from vbmix.core.runtime.jit import full_precision, quick_jit
from vbmix.core.types import HostOrDevice, Key, RowValues, Scalar, TableLike
from vbmix.core.uncertainty.jackknife import Parameters
from vbmix.student.cellwise.flags import USUAL_RATE, Cells, flag_cells
from vbmix.student.covariance import Structure
from vbmix.student.ensemble import StudentEnsemble
from vbmix.student.predict import imputation
from vbmix.student.predict.outliers import Outliers, RowDistances, score_rows
from vbmix.student.predict.parameter_draws import draw_parameters
from vbmix.student.predict.predictive import ConditionedRows, Predictive, on_blocks, predictive
from vbmix.student.shape import equivalent_draws
from vbmix.student.state import Posterior, StudentState
from vbmix.student.svi import stochastic_step
from vbmix.student.tails import TAILS
from vbmix.student.uncertainty.posterior_draws import PosteriorDraws, sample_posterior
from vbmix.student.uncertainty.prior_shifts import prior_shifts

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from vbmix.student.model import StudentMixture


T = TypeVar("T")


class StudentFit(Fit["StudentMixture", StudentState]):
    """The result of fitting a `StudentMixture`.

    Arrays keep a place for all K components; one that emptied itself has weight 0. With several
    components to a class, `predict` and `predict_proba` speak of classes. `means` and `scales`
    cover the columns of numbers, and `level_probabilities` the categories.

    Its fields are those of `Fit`, and its objective is the evidence lower bound.

    Examples:
        >>> print(fit.n_clusters, fit.scales.shape, np.round(fit.impute(x)[0, 1]))
        2 (2, 2, 2) -3.0
    """

    @property
    def background_weight(self) -> Array:
        """The share of rows that belong to no cluster; 0 if the fit has no background."""
        return self._summary("background_weight")

    @property
    def scales(self) -> Float[Array, "K d d"]:
        """(K, d, d) scale matrices. A cluster's covariance is df / (df - 2) times its scale."""
        if not self.has_factors:
            return self._summary("scales")
        return _low_rank_scales(self.loadings, self.noise_variances)

    @property
    def has_factors(self) -> bool:
        """Whether the scale matrices are `loadings` times their transpose, plus noise."""
        return self.state.posterior.factors is not None

    @property
    def loadings(self) -> Float[Array, "K d q"]:
        """(K, d, q) W in the units of x. A factor that has switched off has a column near 0."""
        return self._of_factors("loadings")

    @property
    def noise_variances(self) -> Float[Array, "K d"]:
        """(K, d) the diagonal of Ψ, the noise of a factor covariance, in the units of x."""
        return self._of_factors("noise_variances")

    @property
    def n_factors(self) -> Int[Array, " K"]:
        """(K,) the number of factors whose loadings stand out from their uncertainty."""
        return self._of_factors("n_factors")

    def factor_scores(self, x: TableLike) -> Float[Array, "n K q"]:
        """(n, K, q) each row's expected factors under each component, given its observed cells."""
        self._of_factors("n_factors")
        return self._per_row(_factor_scores, self.without_suspects(x))

    def _of_factors(self, name: str) -> Array:
        if not self.has_factors:
            raise AttributeError("Only a fit with covariance='factor' has factors.")
        return self._summary(name)

    @property
    def df(self) -> Float[Array, " K"]:
        """(K,) degrees of freedom, 2 E α; infinite for Gaussian tails."""
        return self._summary("df")

    @property
    def n_clusters(self) -> Array:
        """The number of components that did not empty themselves."""
        return self._summary("n_clusters")

    @property
    def n_parameters(self) -> Array:
        """The number of free weights, means, scales, df and level shares. A background adds 1."""
        model, d = self.model.suited_to(self.state), self.frame.spread.shape[-1]
        held, structure = self._summary("n_components"), model.structure
        matrix = min(d, 1) if structure.isotropic else d if structure.diagonal else d * (d + 1) // 2
        each = 1 + d + (model.tails not in ("fixed", "gaussian")) + int(sum(sizes(self.levels) - 1))
        matrices = matrix * (1 if structure.tied else held)
        if self.has_factors:  # a rotation of the factors changes nothing
            used = self.n_factors
            matrices += jnp.sum(used * d - used * (used - 1) // 2, axis=-1)
        return held * each - 1 + matrices + (self.background_weight > 0)

    @property
    def levels(self) -> Levels:
        """For each column its number of levels, 0 for numbers; empty with no categories."""
        return self.state.levels

    @property
    def level_probabilities(self) -> tuple[Array, ...]:
        """For each category, (K, levels) the probability of each level in each cluster."""
        if not self.levels:
            return ()
        return by_category(self._summary("level_probabilities"), self.levels)

    @property
    def effective_sample_size(self) -> Float[Array, " K"]:
        """(K,) how many independent draws from q(α) would give E α as exactly as this fit's did.

        The Monte Carlo error of `df` is its posterior sd over the root of this. It is 0 where
        nothing is drawn: for any `shape_method` but "importance", and if α is not integrated.
        """
        return _effective_draws(self.model, self.state)

    @property
    def cell_rate(self) -> Array:
        """The share of the observed numbers that were flagged in fitting; 0 without `cells`."""
        rate = self.state.cell_rate
        return jnp.zeros_like(self.objective) if rate is None else rate

    def average(self) -> StudentEnsemble:  # type: ignore[override]
        """A batch from `jax.vmap` as one density. Failed fits have no share in it."""
        return StudentEnsemble.of(self)

    def cells(self, x: TableLike) -> Cells:
        """Each cell's flag, expected value and deviation given the rest of its row, as (n, d).

        Exact cells are judged by one another, and an interval cell is never flagged.
        """
        cells = self._cells(x)
        found = self._per_row(flag_cells, exact(cells), self._rate_of_suspects())
        xp = array_module(is_concrete(cells))
        blank = xp.full(cells.shape, np.nan, xp.result_type(cells.dtype, np.float32))
        expected = self._fill(blank, found.expected)
        if isinstance(cells, Intervals):
            xp = array_module(is_concrete(expected))
            expected = xp.where(cells.censored, self.impute(cells), expected)
        return found._replace(expected=expected)

    def suspects(self, x: TableLike, rate: Scalar | None = None) -> Bool[Array, "n d"]:
        """(n, d) the flags of the numbers alone, were cells wrong at this `rate`.

        None takes `cell_rate`, but at least 0.002.
        """
        x = exact(self._cells(x if is_concrete(x) else jax.lax.stop_gradient(x)))
        flag = self._per_row(flag_cells, x, self._rate_of_suspects() if rate is None else rate).flag
        xp = array_module(is_concrete(flag))
        return xp.asarray(flag) & (np.array(self.levels or [0]) == 0)[None]

    def without_suspects(self, x: TableLike) -> CellTable:
        """(n, d) `x` as this fit reads it: with `cells`, its flagged numbers are blanked."""
        x = self._cells(x)
        if self.state.cell_rate is None:
            return x
        return replaced(x, self.suspects(x), np.nan)

    def predict_proba(self, x: TableLike) -> Float[Array, "n K"]:
        """(n, K) probability of each cluster. They level out for a row in the background."""
        return super().predict_proba(self.without_suspects(x))

    def predict(self, x: TableLike) -> Int[Array, " n"]:
        """(n,) most probable cluster of each row."""
        return super().predict(self.without_suspects(x))

    def impute(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) `x` with each gap at its conditional mean or likeliest level, the rest as is."""
        x = self._cells(x)
        return self._fill(x, self._per_row("impute", self.without_suspects(x)))

    def impute_sd(self, x: TableLike) -> Float[Array, "n d"]:
        """(n, d) standard deviation of each missing cell given its row; 0 where observed."""
        x = self._cells(x)
        sd = self._per_row(_cell_sd, self.without_suspects(x))
        return sd if self.state.cell_rate is None else jnp.where(jnp.isnan(exact(x)), sd, 0)

    def impute_interval(self, x: TableLike, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper (n, d) ends of a central interval; both equal an observed cell."""
        checks.check_probability("level", level)
        x = self._cells(x)
        clean = self.without_suspects(x)
        lower, upper = (
            self._fill(x, self._per_row(_cell_quantile, clean, tail))
            for tail in ((1 - level) / 2, (1 + level) / 2)
        )
        return lower, upper

    def impute_multiple(
        self, key: Key, x: TableLike, n_imputations: int = 20
    ) -> Float[Array, "n_imputations n d"]:
        """(n_imputations, n, d) completed tables, for `vbmix.pool`.

        Each draws the parameters from the posterior, and then the cells given them.
        """
        checks.check_count("n_imputations", n_imputations)
        x, state = without_gradient((self._cells(x), self.state), NO_GRADIENT_OF_DRAWS)
        clean, tables = self.without_suspects(x), []
        for keys in jax.random.split(key, (n_imputations, 2)):
            mixture = draw_parameters(self.density, state, keys[0])
            drawn = self._with_intervals_drawn(clean, keys[1], mixture)
            cells = self._per_row(_draw_cells, drawn, key=keys[1], density=mixture)
            tables.append(self._fill(replaced(x, censored(x), drawn), cells))
        return array_module(isinstance(tables[0], np.ndarray)).stack(tables)

    def sample_posterior(self, key: Key, n: int) -> PosteriorDraws:
        """`n` draws of the parameters from the variational posterior q.

        q is too narrow, since it takes each row's cluster, latent scale and missing cells as known.
        For intervals that hold, use `standard_errors`.
        """
        checks.check_count("n", n)
        self._check_single()
        return sample_posterior(
            *without_gradient((self.model, self.state), NO_GRADIENT_OF_DRAWS), key, n
        )

    def outliers(self, x: TableLike, level: float = 0.01) -> Outliers:
        """Each row's latent scale, tail probability, background probability and flag, as (n,)."""
        checks.check_probability("level", level)
        return score_rows(self.density.df, self.distances(x), level)

    def distances(self, x: TableLike) -> RowDistances:
        """(n, K) squared distances from the components on each row's observed cells, and more."""
        return self._per_row(_describe_rows, x)[2]

    def describe(self, x: TableLike, level: float = 0.01) -> Description:
        """(n, K) `predict_proba`, (n, d) `impute` and (n,) flags of `outliers`, in one pass."""
        checks.check_probability("level", level)
        x = self._cells(x)
        mixture = self.density
        proba, cells, remote = self._per_row(_describe_rows, x, density=mixture)
        if self.state.cell_rate is not None:
            proba, cells, _ = self._per_row(_describe_rows, self.without_suspects(x))
        return Description(proba, self._fill(x, cells), score_rows(mixture.df, remote, level).flag)

    def shares(self, x: TableLike) -> np.ndarray:
        """(n, K) `predict_proba` in NumPy, by the program of `describe`, to spare a compile."""
        checks.check_on_host("shares", (self, x), "Use predict_proba.")
        return np.asarray(self._per_row(_describe_rows, self.without_suspects(x))[0])

    def partial_fit(
        self,
        x: TableLike,
        *,
        weights: RowValues | None = None,
        labels: RowValues | None = None,
        forgetting: float = 0.6,
    ) -> "StudentFit":
        """A new fit, after one step of stochastic variational inference on (n, d) new rows.

        The step is `(new rows / all rows so far) ** forgetting`: at 1 every batch counts equally,
        and lower values let later batches correct a poor first one. Batches of under 2,048 rows
        share the step of one that long. `objective` becomes this batch's estimate of the bound on
        all rows so far. A batch that fails changes nothing but the status.
        """
        if is_concrete(forgetting) and not 0.5 <= forgetting <= 1:
            raise ValueError(f"forgetting must lie between 0.5 and 1, not {forgetting!r}.")
        x = self.without_suspects(x)
        weights, labels = checks.as_weights_and_labels(weights, labels, len(x))
        data = lay_out_for_fitting(x, weights, labels, self._origin_for(x), levels=self.levels)
        self.model.check(data)
        run = stochastic_step(self.model, self.state, data, forgetting, self.trace, self.status)
        return self.replace(**vars(run))

    def largest_first(self) -> "StudentFit":
        """This fit with its components in order of falling weight. Not for a fit to labels."""
        xp = array_module(is_concrete(self))
        return self._reordered(xp.argsort(-xp.asarray(self.weights), stable=True))

    def to_numpyro(self, background: bool = True) -> "Distribution":
        """The fitted density as a numpyro distribution. A row with gaps gets its marginal density.

        A background has very heavy tails, and so some of its draws are huge. With `background`
        false the distribution is that of the clusters alone.
        """
        from vbmix.student.predict.to_numpyro import to_distribution  # numpyro is slow to import

        if self.levels:
            raise ValueError("to_numpyro takes a fit to numbers alone; this one has categories.")
        share = self.background_weight
        with_background = bool(share > 0) if is_concrete(share) else bool(self.model.background)
        gaussian = self.model.tails == "gaussian"
        return to_distribution(self.density, gaussian, background and with_background)

    @property
    @in_float64_if_needed
    def density(self) -> Predictive:
        """The fitted mixture of t densities in standard units, through which predictions go."""
        self._check_single()
        return _summarise(self.model, self.state)[0]

    def _with_intervals_drawn(
        self, x: CellTable, key: Key, mixture: Predictive, widening: Scalar = 1.0
    ) -> HostOrDevice:
        """(n, d) `x` with a draw in each interval cell, and its gaps left."""
        if not isinstance(x := self._cells(x), Intervals):
            return x
        key = jax.random.fold_in(key, 2**30)  # `_per_row` folds in the numbers of the blocks
        drawn = self._fill(x, self._per_row(_draw_intervals, x, widening, key=key, density=mixture))
        return array_module(is_concrete(drawn)).where(x.censored, drawn, exact(x))

    def _rate_of_suspects(self) -> Scalar:
        rate = self.state.cell_rate
        if rate is None or is_concrete(rate):
            return max(USUAL_RATE, 0.0 if rate is None else float(rate))
        return jnp.maximum(rate, USUAL_RATE)

    def _parameters(self) -> dict[str, Array]:
        return _summarise(self.model, self.state)[1]

    def _estimates(self) -> Parameters:
        own = self._parameters()
        if self.has_factors:
            own = own | {"scales": _low_rank_scales(own["loadings"], own["noise_variances"])}
        tables = by_category(own["level_probabilities"], self.levels) if self.levels else ()
        return Parameters(*(own[name] for name in Parameters._fields[:-1]), tables)  # type: ignore

    def _prior_shifts(self) -> Posterior:
        return prior_shifts(self.model.suited_to(self.state), self.state)

    def _classes_of_components(self) -> np.ndarray:
        places, each = np.arange(self.model.n_components), self.model.components_per_class
        return places // each if each > 1 or self.classes else 0 * places

    def _reordered(self, order: Array) -> Self:
        xp = array_module(is_concrete((self, order)))

        def reorder(field: Array) -> Array:  # the background stays last
            return xp.asarray(field)[xp.append(order, order.dtype.type(len(order)))[: len(field)]]

        posterior, active = jax.tree.map(reorder, (self.state.posterior, self.state.active))
        return self.replace(state=self.state.replace(posterior=posterior, active=active))


@full_precision
def _low_rank_scales(loadings: Array, noise_variances: Array) -> Array:
    return loadings @ loadings.mT + Structure().from_diagonal(noise_variances)


@functools.partial(quick_jit, work="rowless")
def _effective_draws(model: "StudentMixture", state: StudentState) -> Array:
    if state.active.ndim > 1:
        return jax.vmap(_effective_draws)(model, state)
    model, tail = model.suited_to(state), state.posterior.tail
    if model.shape_method != "importance" or state.prior.tail.nodes is None:
        return jnp.zeros_like(state.posterior.log_dof)
    tail, prior = without_gradient((tail, state.prior.tail), "A sample size has no gradient.")
    assert prior.nodes is not None
    return equivalent_draws(TAILS[model.tails].shape_density(tail, prior), prior.nodes)


_cell_sd = on_blocks(imputation.cell_sd)
_cell_quantile = on_blocks(imputation.cell_quantile)
_draw_cells = on_blocks(imputation.draw_cells)
_draw_intervals = on_blocks(imputation.draw_intervals)


@on_blocks
def _factor_scores(mixture: Predictive, rows: ConditionedRows) -> Array | None:
    return rows.given.scores


@on_blocks
def _describe_rows(mixture: Predictive, rows: ConditionedRows) -> tuple[Array, Array, RowDistances]:
    return mixture.class_shares(rows), mixture.fills(rows), RowDistances.of(rows)


@functools.partial(quick_jit, work="rowless")
def _summarise(model: "StudentMixture", state: StudentState) -> tuple[Predictive, dict[str, Array]]:
    """All the parameters in one program, since each eager operation would compile its own."""
    model = model.suited_to(state)
    tail = TAILS[model.tails].moments(state.posterior.tail, state.prior.tail, model.shape_method)
    mixture = predictive(model, state, tail)
    spread = state.frame.spread[None, :, None]
    parameters = {
        "weights": mixture.weights,
        "background_weight": mixture.background_weight,
        "means": state.frame.to_original(mixture.mean),
        "df": jnp.full_like(mixture.df, jnp.inf) if model.tails == "gaussian" else mixture.df,
        **dict.fromkeys(("n_clusters", "n_components"), jnp.sum(mixture.weights > 0)),
    }
    if mixture.loadings is None or (own := state.posterior.factors) is None:
        root = spread * model.structure.dense(mixture.factor)
        parameters["scales"] = root @ root.mT
    else:
        signal = (own.loadings / state.posterior.factor[..., None]) ** 2 - jnp.exp(
            own.log_variance[..., :-1]
        )
        parameters["n_factors"] = jnp.sum(signal.sum(axis=1) > 0, axis=1) * (mixture.weights > 0)
        parameters["loadings"] = spread * mixture.loadings
        parameters["noise_variances"] = (spread[..., 0] * mixture.factor) ** 2
    if mixture.log_levels is not None:
        parameters["level_probabilities"] = jnp.exp(mixture.log_levels)
    return mixture, parameters
