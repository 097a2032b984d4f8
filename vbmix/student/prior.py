"""The prior as users give it, and as the fit uses it."""

import math
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core import checks
from vbmix.core.data import Data
from vbmix.core.frame import Frame
from vbmix.core.levels import Levels
from vbmix.core.pytree import Record, is_concrete
from vbmix.core.ties import pile_variance
from vbmix.core.types import HostOrDevice, Key, Numbers, Scalar
from vbmix.student.shape import integration_nodes
from vbmix.student.tails import TAILS, TailPrior

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture

_LARGE_PILE = 0.2  # of a column's cells


class Prior(Record):
    """The prior of a `StudentMixture`, in the units of x. A field left None follows the data.

    Attributes:
        concentration: κ0 of the symmetric Dirichlet on the weights. By default 1, but 10^-d for
            the background and for clusters that are being pruned.
        mean: m0, a number or (d,). Default: the column medians.
        mean_precision: η0, how many rows the prior mean is worth. Learned by default.
        scale: S0 of the inverse Wishart: a number, (d,) diagonal or (d, d). Learned by default.
        dof: γ0 of the inverse Wishart. Default 4d + 2 if `scale` is learned, else d + 2; for a
            diagonal or spherical covariance, read d as 1.
        tail: (log p0, q0, s0, r0) of the prior on the gamma's shape and rate.
    """

    concentration: Scalar | None = None
    mean: Numbers | None = None
    mean_precision: Scalar | None = None
    scale: Numbers | None = None
    dof: Scalar | None = None
    tail: Numbers | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is None:
                continue
            array = np.asarray(value, float) if is_concrete(value) else jnp.asarray(value)
            object.__setattr__(self, name, array)
            if is_concrete(array) and not np.isfinite(array).all():
                raise ValueError(f"Prior.{name} must be finite, not {value!r}.")
            if name in ("concentration", "mean_precision", "dof"):
                _check_shape(name, array, [()])
                checks.check_positive(f"Prior.{name}", value)
        if self.tail is not None:
            _check_shape("tail", self.tail, [(4,)])
            checks.check_positive(
                "Each of q0, s0 and r0 in Prior.tail", cast(HostOrDevice, self.tail)[1:]
            )

    def check_proper(self, tails: str) -> None:
        """Refuse a joint tail prior that cannot be normalised."""
        if tails != "joint" or self.tail is None or not is_concrete(self.tail):
            return
        log_p, q, s, r = tail = np.asarray(self.tail)
        if r < s or (r == s and log_p >= s * np.log(q / s)):
            raise ValueError(
                f"Prior.tail = {(*map(float, tail),)} is improper for tails='joint': it needs "
                "r0 > s0, or r0 = s0 and log p0 < s0 log(q0 / s0)."
            )

    def check_against(self, n_columns: int, order: int) -> None:
        """Check the fields whose validity depends on the number of columns."""
        if self.mean is not None:
            _check_shape("mean", self.mean, [(), (n_columns,)])
        if self.dof is not None and is_concrete(self.dof) and self.dof <= order - 1:
            raise ValueError(f"Prior.dof must exceed {order - 1} for this table, not {self.dof}.")
        if self.scale is not None:
            _check_shape("scale", self.scale, [(), (n_columns,), (n_columns, n_columns)])
            if is_concrete(self.scale) and not _is_positive_definite(np.asarray(self.scale)):
                raise ValueError("Prior.scale must be symmetric and positive definite.")


def _check_shape(name: str, value: Numbers, shapes: list[tuple[int, ...]]) -> None:
    array = cast(HostOrDevice, value)  # as `__post_init__` left it
    if array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"Prior.{name} must have shape {wanted}, not {array.shape}.")


def _is_positive_definite(scale: np.ndarray) -> bool:
    if not np.all((np.diagonal(scale) if scale.ndim == 2 else scale) > 0):
        return False
    if scale.ndim < 2:
        return True
    unit = scale / np.sqrt(np.outer(np.diagonal(scale), np.diagonal(scale)))
    return bool(np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0)


class WorkingPrior(Record):
    """`Prior` in standard units and the working dtype. None marks a field that is learned."""

    concentration: Array  # (K + 1,); the background is last
    mean: Array
    mean_precision: Array | None
    scale: Array | None
    dof: Array
    tail: TailPrior
    blur: Array  # (d,) variance of the rounding error assumed in each cell


def n_informative(n_numeric: int, levels: Levels) -> int:
    """The number of columns, leaving out categories that cannot vary."""
    return n_numeric + sum(count > 1 for count in levels)


def component_price(n_columns: int) -> float:
    """What the sparse prior charges an optional component, in nats: log 10 a column.

    A pooled covariance and a box taken from the data both come almost free, so without it a
    component would be kept on little evidence.
    """
    return min(n_columns, 20) * math.log(10)


def resolve_prior(
    model: "StudentMixture", frame: Frame, blur: Array, levels: Levels, key: Key
) -> WorkingPrior:
    """Fill in the defaults of `model.prior` for the table that `frame` and `blur` describe."""
    given, structure, dtype = model.prior, model.structure, frame.spread.dtype
    n_columns, learn_scale = len(frame.spread), model.learns_scale

    def value(field: Numbers | None, default: Numbers) -> Array:
        return jnp.asarray(default if field is None else field, dtype)

    def per_column(field: Numbers) -> Array:
        return jnp.broadcast_to(jnp.asarray(field, dtype), n_columns)

    mean = jnp.zeros_like(frame.spread)
    if given.mean is not None:
        mean = ((per_column(given.mean) - frame.origin) - frame.centre) / frame.spread

    scale = jnp.eye(n_columns, dtype=dtype)
    if given.scale is not None:
        scale = jnp.asarray(given.scale, dtype)
        scale = scale if scale.ndim == 2 else jnp.diag(per_column(scale))
        scale = scale / frame.spread[:, None] / frame.spread[None]

    sparse = np.full(
        model.n_components + 1, np.exp(-component_price(n_informative(n_columns, levels)))
    )
    sparse[:-1] = sparse[:-1] if model.prune else 1

    learn_mean_precision = model.learn_prior and given.mean_precision is None
    return WorkingPrior(
        concentration=jnp.broadcast_to(value(given.concentration, sparse), len(sparse)),
        mean=mean,
        mean_precision=None if learn_mean_precision else value(given.mean_precision, 0.01),
        scale=None if learn_scale else structure.from_dense(scale),
        dof=value(given.dof, (4 if learn_scale else 1) * structure.order(n_columns) + 2),
        tail=_tail_prior(model, jax.random.fold_in(key, 1), dtype),
        blur=blur,
    )


def _tail_prior(model: "StudentMixture", key: Key, dtype: np.dtype) -> TailPrior:
    tails, given = TAILS[model.tails], model.prior.tail
    log_p, q, s, r = np.array(tails.default_prior) if given is None else jnp.asarray(given, dtype)
    nodes = integration_nodes(model.shape_method, key, dtype) if tails.has_free_rate else None
    prior = TailPrior(log_p, q, s, r, q, 1.0 if model.df is None else model.df / 2, nodes)  # type: ignore[arg-type]
    prior = prior.replace(log_normaliser=tails.prior_log_normaliser(prior))
    return jax.tree.map(lambda field: jnp.asarray(field, dtype), prior)


def least_variance(frame: Frame, data: Data, learn_scale: bool) -> Array:
    """What stops a cluster from collapsing onto tied values or a flat direction.

    A column rounded to steps of h carries an error of variance h² / 12, and its piles add more.
    Two floors stand in for it elsewhere: one for tables with few rows to a column, one for the
    precision of the dtype. A fixed scale is a floor itself, which only a large pile can defeat.
    """
    if not data.n_columns:
        return frame.spread
    if not learn_scale:
        return pile_variance(frame, data.as_one_block(), _LARGE_PILE)
    scarcity = jnp.minimum(0.03 * (data.n_columns / data.total_weight) ** 2, 0.1)
    rounding = frame.resolution**2 / 12 + pile_variance(frame, data.as_one_block())
    return rounding + scarcity + float(jnp.finfo(frame.spread.dtype).eps) ** 0.7
