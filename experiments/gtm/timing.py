"""Time one EM iteration of the GTM against one of ugtm's, on the same table, grid and basis."""

from typing import Any

import jax
import numpy as np

import vbmix
from experiments.common.harness import Row, machine, read_command_line, report, say, seconds
from vbmix.gtm.model import GTM


def curved_table(n_rows: int, n_columns: int, seed: int) -> np.ndarray:
    """A noisy sheet that bends in every column."""
    rng = np.random.default_rng(seed)
    sheet = np.sin(rng.uniform(-1, 1, (n_rows, 2)) @ rng.normal(size=(2, n_columns)))
    return sheet + 0.1 * rng.normal(size=sheet.shape)


def ugtm_iteration(x: np.ndarray, config: dict[str, Any]) -> float:
    """Seconds an iteration. Its set-up and final projection are timed apart and taken off."""
    from ugtm import ugtm_gtm

    start = ugtm_gtm.initialize(x, config["side"], config["basis_side"], 0.3)

    def run(iterations: int) -> float:
        return seconds(
            lambda: ugtm_gtm.optimize(x, start, 0.1, iterations, verbose=False), config["repeats"]
        )

    return (run(1 + config["iterations"]) - run(1)) / config["iterations"]


def vbmix_iteration(x: np.ndarray, noise: str, config: dict[str, Any]) -> float:
    """Seconds for one plain `step`, once compiled."""
    model = GTM((config["side"],) * 2, noise=noise, basis=(config["basis_side"],) * 2)
    data = vbmix.prepare(x)
    start = jax.block_until_ready(model.step(model.init(jax.random.key(0), data), data)[0])

    def run() -> Any:
        state = start
        for _ in range(config["iterations"]):
            state, _ = model.step(state, data)
        return state

    return seconds(run, config["repeats"]) / config["iterations"]


SETTINGS = {
    "rows": int,
    "columns": int,
    "side": int,
    "basis_side": int,
    "missing": float,
    "iterations": int,
    "repeats": int,
    "seed": int,
}


def main() -> None:
    config, options = read_command_line(__doc__, SETTINGS)
    x = curved_table(config["rows"], config["columns"], config["seed"])
    gaps = np.random.default_rng(config["seed"] + 1).random(x.shape) < config["missing"]
    say(machine(["ugtm"]))
    reference = ugtm_iteration(x, config)
    timings = {
        "ugtm, Gaussian, float64": reference,
        "vbmix, Gaussian, float64": vbmix_iteration(x, "gaussian", config),
        "vbmix, Student, float64": vbmix_iteration(x, "student", config),
        "vbmix, Student, float32": vbmix_iteration(x.astype(np.float32), "student", config),
        f"vbmix, Student, float64, {config['missing']:.0%} missing": vbmix_iteration(
            np.where(gaps, np.nan, x), "student", config
        ),
    }
    rows: list[Row] = [
        {"fit": name, "ms an iteration": 1000 * taken, "times faster than ugtm": reference / taken}
        for name, taken in timings.items()
    ]
    title = f"GTM: {len(x)} rows, {x.shape[1]} columns, {config['side']} × {config['side']} nodes"
    report({title: rows}, options)


if __name__ == "__main__":
    main()
