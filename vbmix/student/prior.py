"""The prior as users give it, and as the fit uses it."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix._renaming import former_attributes
from vbmix.core import checks
from vbmix.core.columns.codes import Levels
from vbmix.core.data.frame import Frame, heaping_variance
from vbmix.core.data.layout import Data
from vbmix.core.pytree import Record, is_concrete
from vbmix.core.types import HostOrDevice, Numbers, Scalar
from vbmix.student.tails import TailPrior

_LARGE_POINT_MASS = 0.2  # of a column's cells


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
        tail: (log p0, q0, s0, r0) of the prior on the gamma's shape and rate. By default (-0.2, 1,
            1, 1) for "joint" tails, and (-0.1, 0.2, 2, 0.01) for "independent" ones.

    Examples:
        >>> model = vbmix.StudentMixture(2, prior=vbmix.Prior(mean=[0, 0], concentration=5))
        >>> print(model.prior.mean, model.prior.scale)
        [0. 0.] None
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
            if is_concrete(array) and not np.isfinite(np.asarray(array)).all():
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


@former_attributes(blur="variance_floor")
class WorkingPrior(Record):
    """`Prior` in standard units and the working dtype. None marks a field that is learned."""

    concentration: Array  # (K + 1,); the background is last
    mean: Array
    mean_precision: Array | None
    scale: Array | None
    dof: Array
    tail: TailPrior
    variance_floor: Array  # (d,) variance of the rounding error assumed in each cell


def n_informative(n_numeric: int, levels: Levels) -> int:
    """The number of columns, leaving out categories that cannot vary."""
    return n_numeric + sum(count > 1 for count in levels)


def sparsity_penalty(n_columns: int) -> float:
    """What the sparse prior charges an optional component, in nats: log 10 a column.

    A pooled covariance and a box taken from the data both come almost free, so without it a
    component would be kept on little evidence.
    """
    return min(n_columns, 20) * math.log(10)


def variance_floor(frame: Frame, data: Data, learn_scale: bool, rank: int = 0) -> Array:
    """What stops a cluster from collapsing onto tied values or a flat direction.

    A column rounded to steps of h carries an error of variance h² / 12, and heaping adds more.
    Two floors stand in for it elsewhere: one for tables with few rows to a column or factor, one
    for the dtype. A fixed scale is a floor itself, which only a large point mass defeats.
    """
    if not data.n_columns:
        return frame.spread
    block = data.as_one_block()
    exact: Array | float = 1.0
    if block.bounds is not None:  # an interval states its own error
        cells = data.at_points().as_one_block().values, block.values
        known, exact = (jnp.sum(~jnp.isnan(own) * block.weights[None], 1) for own in cells)
        exact = exact / jnp.where(known > 0, known, 1)
    if not learn_scale:
        return exact * heaping_variance(frame, block, _LARGE_POINT_MASS)
    scarcity = jnp.minimum(0.03 * ((rank or data.n_columns) / data.total_weight) ** 2, 0.1)
    rounding = exact * (frame.resolution**2 / 12 + heaping_variance(frame, block))
    return rounding + scarcity + float(jnp.finfo(frame.spread.dtype).eps) ** 0.7
