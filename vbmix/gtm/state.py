"""What a GTM carries from pass to pass, and what a pass adds up. All is in standard units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbmix.core.data.frame import Frame
from vbmix.core.pytree import Record

# A learned df stays within these; the likelihood of light tails rises for ever with df.
DF_BOUNDS = (0.5, 200.0)


class GTMParameters(Record):
    """The unconstrained form of the map W, the noise variance 1 / β and the df ν."""

    coefficients: Array  # (M, d)
    log_variance: Array  # (1,) if shared, (d,) if for each column
    log_df: Array | None  # (1,) if shared, (K,) if for each node, None if not learned

    def bounded(self, min_variance: Array) -> "GTMParameters":
        """The nearest parameters that an M-step could have chosen."""
        low, high = np.log(DF_BOUNDS).tolist()
        return self.replace(
            log_variance=jnp.maximum(self.log_variance, jnp.log(min_variance)),
            log_df=None if self.log_df is None else jnp.clip(self.log_df, low, high),
        )


class GTMState(Record):
    """The parameters, and what was settled about the table at the start."""

    frame: Frame
    min_variance: Array  # shaped as the variance
    parameters: GTMParameters


class Statistics(NamedTuple):
    """Sums over weighted rows, with r the responsibility, u the latent scale and g = r u."""

    log_likelihood: Array  # in the units of x
    n_cells: Array  # (d,) observed ones
    pull: Array  # (K, d) Σ g over the rows in which the column is observed
    moment: Array  # (K, d) Σ g x
    squared_error: Array  # (d,) Σ g (x - y)², y being the pass's own nodes
    occupancy: Array | None  # (K,) Σ r, if df is learned
    scale_spread: Array | None  # (K,) Σ r E[u - 1 - log u], if df is learned
