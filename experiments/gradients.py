"""Gradients through a fit: their error against central differences of refits, and their cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import vbmix
from experiments import datasets, harness
from experiments.harness import Row

_INPUTS = ("cells", "weights", "prior")
_STEP = 1e-5


def model_with(name: str, knobs: Array) -> vbmix.StudentMixture | vbmix.GTM:
    """The GTM, or a Student mixture with these tails. Three of its numbers follow `knobs`."""
    if name == "GTM":
        return vbmix.GTM((8, 8), weight_decay=0.1 * knobs[0], df=2 * knobs[1] + knobs[2])
    prior = vbmix.Prior(concentration=knobs[0], mean=knobs[1], dof=18 * knobs[2])
    return vbmix.StudentMixture(3, tails=name, df=4.0 if name == "fixed" else None, prior=prior)


def measure(name: str, config: dict[str, Any]) -> Row:
    x = datasets.t_mixture(0, config["rows"], config["columns"], 3, apart=5)[0]
    x, rng = datasets.spoil(x, 0, missing=config["missing"])[0], np.random.default_rng(0)
    inputs = (x, rng.uniform(0.5, 1.5, len(x)), np.ones(3))
    probe = x[:20]

    def outputs(x: Array, weights: Array, knobs: Array, tol: float) -> Array:
        model, key = model_with(name, knobs), jax.random.key(0)
        fit = vbmix.fit(model, key, x, weights=weights, tol=tol, max_iter=20_000)
        return jnp.stack([fit.objective, jnp.sum(fit.means**2), fit.log_prob(probe).sum()])

    forward: Callable[..., Array] = jax.jit(outputs)
    backward = jax.jit(jax.grad(lambda *args: outputs(*args[:-1]) @ args[-1], (0, 1, 2)))
    usual = model_with(name, jnp.ones(3)).default_tol
    timed = partial(forward, *inputs, usual), partial(backward, *inputs, usual, np.ones(3))
    cold, warm = ([harness.seconds(work, repeats) for work in timed] for repeats in (1, 5))

    row: Row = {"model": name}
    slopes = [backward(*inputs, config["tol"], output) for output in np.eye(3)]
    for place, label in enumerate(_INPUTS):
        direction = rng.normal(size=inputs[place].shape)
        above, below = (
            forward(*inputs[:place], inputs[place] + step, *inputs[place + 1 :], config["tol"])
            for step in (_STEP * direction, -_STEP * direction)
        )
        ours = np.array([np.vdot(slope[place], direction) for slope in slopes])
        row[f"{label}, % error"] = float(100 * np.abs(ours * 2 * _STEP / (above - below) - 1).max())
    return row | {"warm fits": warm[1] / warm[0], "cold s": cold[1], "cold fits": cold[1] / cold[0]}


def main() -> None:
    config, options = harness.read_command_line(__doc__)
    rows = []
    for name in config["models"]:
        rows.append(measure(name, config))
        harness.say(harness.markdown(rows[-1:]).splitlines()[-1])
    harness.report({"Gradients": rows}, options.json)


if __name__ == "__main__":
    main()
