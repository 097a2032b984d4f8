"""The gradient fit: one pass is one epoch of an optax optimiser on shuffled minibatches."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from vbmix.core.data.blocks import sum_blocks
from vbmix.core.data.layout import Data
from vbmix.core.numerics.special import normalise
from vbmix.core.types import Key
from vbmix.laplace.density import LaplaceDensity, log_joint
from vbmix.laplace.state import LaplaceDescent, LaplaceParameters, LaplaceState

if TYPE_CHECKING:
    from vbmix.laplace.model import LaplaceMixture


# At a constant step, minibatch noise would keep the likelihood from ever settling.
_SLOWDOWN = 0.7


def first_descent(
    model: "LaplaceMixture", key: Key, parameters: LaplaceParameters
) -> LaplaceDescent:
    """The memory of a gradient fit that has not yet moved."""
    dtype = parameters.logits.dtype
    leaves = jax.tree.leaves(_optimizer(model, dtype).init(parameters))
    return LaplaceDescent(
        optimizer_leaves=tuple(jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves),
        seed=jax.random.bits(key, dtype=np.uint32),
        step_factor=jnp.ones((), dtype),
        last_objective=jnp.asarray(jnp.finfo(dtype).min, dtype),
    )


def epoch(model: "LaplaceMixture", state: LaplaceState, data: Data) -> tuple[LaplaceState, Array]:
    """The state after every row has been used once, and the log likelihood of this one."""
    descent = state.descent
    if descent is None:
        raise ValueError("This state was started for method='em'; make one with this model's init.")
    density = LaplaceDensity(state.frame, state.parameters)
    objective = sum_blocks(lambda block: density.posterior(block)[1] @ block.weights, data)
    step_factor = descent.step_factor * jnp.where(objective < descent.last_objective, _SLOWDOWN, 1)

    table = data.as_one_block()
    draws = jax.random.bits(jax.random.key(descent.seed), (len(table.weights) + 1,), np.uint32)
    batches, batch_weights, n_batches = _shuffle(draws[1:], table.weights, model.batch_size)
    optimizer = _optimizer(model, data.dtype)
    structure = jax.tree.structure(jax.eval_shape(optimizer.init, state.parameters))

    def descend(
        number: Array, carry: tuple[LaplaceParameters, tuple[Array, ...]]
    ) -> tuple[LaplaceParameters, tuple[Array, ...]]:
        parameters, leaves = carry
        cells = state.frame.standardise(table._replace(values=table.values[:, batches[number]]))
        weights = batch_weights[number] * (n_batches.astype(data.dtype) / data.total_weight)

        def loss(candidate: LaplaceParameters) -> Array:
            return -normalise(log_joint(candidate, *cells))[1] @ weights

        value, gradient = jax.value_and_grad(loss)(parameters)
        memory = jax.tree.unflatten(structure, leaves)
        updates, memory = optimizer.update(
            gradient, memory, parameters, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(parameters, optax.tree.scale(step_factor, updates))
        return moved.floored(state.min_scale), tuple(jax.tree.leaves(memory))

    carry = (state.parameters, descent.optimizer_leaves)
    parameters, leaves = lax.fori_loop(0, n_batches, descend, carry)
    descent = LaplaceDescent(leaves, draws[0], step_factor, objective)
    return state.replace(parameters=parameters, descent=descent), objective


def _optimizer(model: "LaplaceMixture", dtype: DTypeLike) -> optax.GradientTransformationExtraArgs:
    chosen = model.optimizer or optax.adam(jnp.asarray(model.learning_rate, dtype))
    return optax.with_extra_args_support(chosen)


def _shuffle(draws: Array, weights: Array, batch_size: int) -> tuple[Array, Array, Array]:
    """(batches, size) rows and their weights, and the number of batches that hold any weight."""
    size = min(batch_size, len(weights))
    rows = jnp.argsort(jnp.where(weights > 0, draws >> 1, np.uint32(2**31)))
    padding = (0, -len(rows) % size)
    return (
        jnp.pad(rows, padding).reshape(-1, size),
        jnp.pad(weights[rows], padding).reshape(-1, size),
        -(-jnp.sum(weights > 0) // size),
    )
