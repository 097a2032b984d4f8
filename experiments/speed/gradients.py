"""The cost of a gradient through the default fit, in fits. The tests check its accuracy."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import vbmix
from experiments.common import datasets, harness
from experiments.common.harness import Row


def model_with(name: str, knobs: Array) -> vbmix.Model:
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

    def answer(x: Array, weights: Array, knobs: Array) -> Array:
        fit = vbmix.fit(model_with(name, knobs), jax.random.key(0), x, weights=weights)
        return fit.objective + jnp.sum(fit.means**2) + fit.log_prob(probe).sum()

    timed = [partial(jax.jit(f), *inputs) for f in (answer, jax.grad(answer, (0, 1, 2)))]
    cold, warm = ([harness.seconds(work, repeats) for work in timed] for repeats in (1, 5))
    return {"model": name, "warm fits": warm[1] / warm[0], "cold fits": cold[1] / cold[0]}


_MODEL: Any = Literal["GTM", "joint", "independent", "point", "fixed", "gaussian"]
SETTINGS = {"models": list[_MODEL], "rows": int, "columns": int, "missing": float}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS)
    rows = []
    for name in config["models"]:
        rows.append(measure(name, config))
        harness.say(harness.markdown(rows[-1:]).splitlines()[-1])
    harness.report({"Gradients": rows}, options)


if __name__ == "__main__":
    main()
