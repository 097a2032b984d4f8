"""Every speed and memory figure of the Student mixture, beside its peers in one run."""

from collections.abc import Callable
from functools import partial
from typing import Any

from experiments import harness, speed_jobs, speed_passes, speed_script, speed_tables

BENCHMARKS: dict[str, Callable[[dict[str, Any]], list[harness.Row]]] = {
    "passes": speed_passes.passes,
    "scaling": speed_passes.scaling,
    "seed_sweep": speed_jobs.seed_sweep,
    "command_line": speed_jobs.command_line,
    "streamed": speed_jobs.streamed,
    "whole_job": speed_jobs.whole_job,
    "whole_script": speed_script.whole_script,
    "imputer": partial(speed_tables.race, speed_tables.imputing),
    "clusterer": partial(speed_tables.race, speed_tables.clustering),
    "detector": partial(speed_tables.race, speed_tables.detecting),
}


def main() -> None:
    harness.say(harness.machine(["numpy", "scikit-learn", "studenttmixture", "gmmx"]))
    harness.run_sections(BENCHMARKS, __doc__)


if __name__ == "__main__":
    main()
