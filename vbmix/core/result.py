"""What `vbmix.fit` returns."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.blocks import map_blocks, restore_order
from vbmix.core.compiling import quick_jit
from vbmix.core.data import Block, Data, lay_out, working_dtype
from vbmix.core.density import Density
from vbmix.core.frame import Frame
from vbmix.core.levels import Levels, join, split
from vbmix.core.pytree import Record, added, is_concrete, static
from vbmix.core.raw import is_raw
from vbmix.core.schema import Schema, stray_codes, warn_unseen
from vbmix.core.status import Status
from vbmix.core.types import HostOrDevice, Key, RowValues, Standardised, Table

if TYPE_CHECKING:
    from vbmix.core.ensemble import Ensemble

T = TypeVar("T")
ModelT = TypeVar("ModelT", covariant=True)
FittedT = TypeVar("FittedT", bound=Standardised, covariant=True)


class Description(NamedTuple):
    """The usual questions about rows, answered together."""

    proba: Array  # (n, K)
    imputed: Array  # (n, d)
    outlier: Array  # (n,) booleans


class Fit(Record, Generic[ModelT, FittedT]):
    """A fitted model. It is a pytree: under `vmap` every field gains a leading axis.

    Attributes:
        model: the model that was fitted.
        state: its parameters, as `model.step` takes them.
        objective: the total over rows, constants included, in the units of x.
        trace: (max_iter,) the objective after each pass of the winning start, then NaN.
        n_iter: the number of those passes.
        status: a `Status` code.
        columns: the column names, if x had any.
        classes: names for the label numbers, if the caller has set any.
        schema: the description of the columns, if one was given.

    A family implements `density`. For a type checker it may name its model and state, as in
    `Fit[GTM, GTMState]`.
    """

    model: ModelT
    state: FittedT
    objective: Array
    trace: Array
    n_iter: Array
    status: Array
    columns: tuple[str, ...] | None = static(default=None)
    classes: tuple[str, ...] | None = static(default=None)
    schema: Schema | None = added(2, static=True)

    @property
    def converged(self) -> Array:
        """Whether the objective settled."""
        return self.status == Status.CONVERGED.value

    @property
    def frame(self) -> Frame:
        """The standard units in which `state` is expressed."""
        return self.state.frame

    @property
    def levels(self) -> Levels:
        """Each column's number of levels, 0 for numbers; empty if there are no categories."""
        return ()

    @property
    def density(self) -> Density:
        """The fitted density in those units, through which all predictions go."""
        raise NotImplementedError

    def best(self) -> Self:
        """The fit of highest objective in a batch from `jax.vmap`. A failed one never wins."""
        sound = self.converged | (self.status == Status.MAX_ITER.value)
        winner = jnp.unravel_index(
            jnp.argmax(jnp.where(sound, self.objective, -jnp.inf)), sound.shape
        )
        return jax.tree.map(lambda leaf: leaf[winner], self)

    def average(self) -> "Ensemble[Self]":
        """A batch from `jax.vmap` as one density. Failed fits have no share in it."""
        from vbmix.core.ensemble import Ensemble

        return Ensemble.of(self)

    def predict_proba(self, x: Table) -> Array:
        """(n, K) probability of each cluster, given each row's observed cells."""
        return self._per_row("proba", x)

    def predict(self, x: Table) -> Array:
        """(n,) most probable cluster of each row."""
        return self._per_row("label", x)

    def log_prob(self, x: Table) -> Array:
        """(n,) normalised log density of each row's observed cells."""
        return self._per_row("log_prob", x)

    def impute(self, x: Table) -> Array:
        """(n, d) `x` with each gap at its conditional mean, and other cells bit for bit.

        A category's gap gets the code of its likeliest level.
        """
        x = self._table(x)
        return self._fill(x, self._per_row("impute", x))

    def describe(self, x: Table, level: float = 0.01) -> Description:
        """`predict_proba`, `impute`, and whether each row is an outlier at `level`."""
        checks.check_probability("level", level)
        return Description(
            self.predict_proba(x), self.impute(x), self._per_row("is_outlier", x, level)
        )

    def sample(self, key: Key, n: int) -> Array:
        """(n, d) new rows drawn from the fitted density."""
        checks.check_count("n", n)
        return _sample(self.density, key, n)[0]

    def sample_with_labels(self, key: Key, n: int) -> tuple[Array, Array]:
        """The rows of `sample`, and (n,) the cluster that drew each."""
        checks.check_count("n", n)
        return _sample(self.density, key, n)

    @property
    def n_parameters(self) -> Array | int:
        """The number of free parameters, leaving out components that emptied themselves."""
        raise NotImplementedError

    def aic(self, x: Table, weights: RowValues | None = None) -> Array:
        """Akaike's criterion on these rows: -2 log likelihood + 2 parameters. Lower is better."""
        return 2 * self.n_parameters - 2 * _total(self.log_prob(x), weights)

    def bic(self, x: Table, weights: RowValues | None = None) -> Array:
        """Schwarz's criterion: -2 log likelihood + parameters · log rows. Lower is better."""
        log_prob = self.log_prob(x)
        n_rows = _total(jnp.ones_like(log_prob), weights)
        return self.n_parameters * jnp.log(n_rows) - 2 * _total(log_prob, weights)

    def icl(self, x: Table, weights: RowValues | None = None) -> Array:
        """`bic` less twice the log probability of each row's own cluster, so overlap costs."""
        sureness = jnp.log(self.predict_proba(x).max(axis=1))
        return self.bic(x, weights) - 2 * _total(sureness, weights)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return f"{type(self).__name__}(batch of shape {jnp.shape(self.status)})"
        return (
            f"{type(self).__name__}(status={Status(int(self.status)).name}, "
            f"objective={float(self.objective):.6g}, n_iter={int(self.n_iter)})"
        )

    def _table(self, x: Table) -> HostOrDevice:
        """`x` checked against this fit, a data frame's columns matched by name."""
        self._check_single()
        x = checks.match_columns(x, self.columns)
        if self.schema is not None and self.levels and is_raw(x):
            return self.schema.encode(x)
        x = checks.as_table(x, len(self.levels) or self.frame.origin.shape[-1])
        if self.levels and is_concrete(x):
            for column, stray in zip(
                np.flatnonzero(self.levels), stray_codes(x, self.levels).T, strict=True
            ):
                if stray.any():
                    warn_unseen(checks.label(column, self.columns), x[stray, column].tolist())
        return x

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise ValueError(
                "This is a batch of fits. Use best(), average(), or jax.vmap over them."
            )

    def _parameters(self) -> dict[str, Array]:
        """The parameters of one fit, in the units of x, by name."""
        raise NotImplementedError

    def _summary(self, name: str) -> Array:
        """One of `_parameters`, for a fit or a batch."""
        if np.ndim(self.status):
            return jax.vmap(lambda fit: fit._summary(name))(self)
        return self._parameters()[name]

    def _origin_for(self, x: HostOrDevice) -> np.ndarray:
        """What to subtract from `x` on the host: the fit's origin, if a cast would lose digits."""
        origin = self.frame.origin
        dtype = working_dtype(origin.dtype)
        if is_concrete(origin) and not np.can_cast(x.dtype, dtype):
            return np.asarray(origin, dtype)
        return np.zeros(len(origin), dtype)

    def _per_row(
        self,
        method: str | Callable[..., object],
        x: Table,
        *arguments: object,
        key: Key | None = None,
        density: Density | None = None,
    ) -> Any:
        """Run `method(density, block, widths, *arguments[, block's key])` over the rows of `x`.

        `method` is a module-level function or the name of a method of the density.
        """
        x = self._table(x)
        data = lay_out(x, np.ones(len(x)), None, self._origin_for(x), levels=self.levels, passes=1)
        density = self.density if density is None else density
        method = getattr(type(density), method) if isinstance(method, str) else method
        outputs = _apply(method, density, data, arguments, key)
        # Slicing on the host spares a compile for each new number of rows.
        return jax.tree.map(
            lambda a: jax.device_put(np.asarray(a)[: len(x)]) if is_concrete(a) else a[: len(x)],
            outputs,
        )

    def _fill(self, x: Table, standardised: Array) -> Array:
        """Put (..., n, d) values in standard units, and codes, into the gaps of `x`."""
        x = self._table(x)
        if not is_concrete((x, standardised, self.frame)):
            return jnp.where(jnp.isnan(x), _to_original(self.frame, standardised, self.levels), x)
        frame = jax.tree.map(np.asarray, self.frame)
        dtype = x.dtype if x.dtype.kind == "f" else np.float64
        numbers, codes = split(np.asarray(standardised), self.levels)
        numbers = frame.origin.astype(dtype) + (frame.centre + numbers * frame.spread)
        guess = join(numbers, codes, self.levels)
        filled = np.where(np.isnan(x), guess.astype(dtype), x)
        # Without 64-bit mode a JAX array would round the observed cells of a float64 table.
        return jax.device_put(filled) if working_dtype(dtype) == dtype else cast(Array, filled)


def _total(per_row: Array, weights: RowValues | None) -> Array:
    return per_row.sum() if weights is None else per_row @ checks.as_weights(weights, len(per_row))


@partial(quick_jit, static_argnums=0)
def _apply(
    method: Callable[..., T],
    density: Density,
    data: Data,
    arguments: tuple[object, ...],
    key: Key | None,
) -> T:
    def per_row(block: Block, number: Array) -> T:
        keys = () if key is None else (jax.random.fold_in(key, number),)
        return method(density, block, data.widths, *arguments, *keys)

    return restore_order(map_blocks(per_row, data), data)


@partial(quick_jit, static_argnums=2)
def _sample(density: Density, key: Key, n: int) -> tuple[Array, Array]:
    draws, labels = density.draw(key, n)
    return _to_original(density.frame, draws, getattr(density, "levels", ())), labels


def _to_original(frame: Frame, cells: Array, levels: Levels) -> Array:
    numbers, codes = split(cells, levels)
    return join(frame.to_original(numbers), codes, levels)
