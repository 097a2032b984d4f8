"""What all the starts on one table share. It is most of their cost, so it is worked out once."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbmix.core.compiling import quick_jit
from vbmix.core.data import Data
from vbmix.core.frame import Frame, robust_frame
from vbmix.core.starts import fill_and_trim
from vbmix.student import background
from vbmix.student.prior import least_variance

if TYPE_CHECKING:
    from vbmix.student.model import StudentMixture


class Survey(NamedTuple):
    """A table's units, and one rough Gaussian in them."""

    frame: Frame
    blur: Array  # (d,) the least variances
    weights: Array  # (n,) of the rows, for seeding
    filled: Array  # (d, n) the numbers, with their gaps filled
    covariance: Array


def survey(model: "StudentMixture", data: Data) -> Survey:
    """Models that differ only in their components share its program."""
    model = model.suited_to(data)
    return _survey(data, model.learns_scale, bool(model.background))


@partial(quick_jit, static_argnums=(1, 2), work="brief")
def _survey(data: Data, learns_scale: bool, has_background: bool) -> Survey:
    # If the table is a constant of an enclosing jit, XLA would sort it while compiling, slowly.
    data = jax.lax.optimization_barrier(data)
    block, frame = data.as_one_block(), robust_frame(data.unblanked().as_one_block())
    (values, missing), weights = frame.standardise(block), block.weights
    if has_background:
        # Rows with a code such as 9999 are so alike that a cluster seeded there would stay.
        weights *= jnp.where(background.is_code(frame, values).any(axis=0), 1e-9, 1)
    filled, covariance = values, values @ values.T
    if len(values):
        filled, _, covariance = fill_and_trim(values, missing, weights)
    blur = least_variance(frame, data.unblanked(), learns_scale)
    return Survey(frame, blur, weights, filled, covariance)
