"""Starts that the caller gives."""

from typing import Any

import jax
import numpy as np
from jax import Array

from vbmix.core.model import Model, numbered_start
from vbmix.core.result import Fit


def given_state(model: Model, key: Array, data: Any, start: Any) -> Any:
    """The state of a fit, or a state as it is, if the model could have made it from this table."""
    state = start.state if isinstance(start, Fit) else start
    sample = data if getattr(data, "pilot", None) is None else data.pilot
    own = jax.eval_shape(numbered_start, model, key, sample, np.int32(0))
    if type(state) is not type(own):
        raise TypeError(
            f"start must be a fit or a state of a {type(model).__name__}, "
            f"not a {type(start).__name__}."
        )
    expected = dict(jax.tree.leaves_with_path(own))
    for path, leaf in jax.tree.leaves_with_path(state):
        if path in expected and np.shape(leaf) != expected[path].shape:
            raise ValueError(
                f"start does not suit this model and table: its {jax.tree_util.keystr(path)[1:]} "
                f"has shape {np.shape(leaf)}, not {expected[path].shape}."
            )
    return state
