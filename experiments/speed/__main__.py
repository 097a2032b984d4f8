"""Every speed and memory figure of the Student mixture, beside its peers in one run."""

from collections.abc import Callable
from functools import partial
from typing import Any

from experiments.common import harness
from experiments.speed import host_code, jobs, passes, races, releases, script

BENCHMARKS: dict[str, Callable[[dict[str, Any]], list[harness.Row]]] = {
    "passes": passes.passes,
    "scaling": passes.scaling,
    "seed_sweep": jobs.seed_sweep,
    "command_line": jobs.command_line,
    "streamed": jobs.streamed,
    "whole_job": jobs.whole_job,
    "whole_script": script.whole_script,
    "host_code": host_code.host_code,
    "first_runs": releases.first_runs,
    "long_tables": releases.long_tables,
    "imputer": partial(races.race, races.imputing),
    "clusterer": partial(races.race, races.clustering),
    "detector": partial(races.race, races.detecting),
}


def main() -> None:
    harness.say(harness.machine(["numpy", "scikit-learn", "studenttmixture", "gmmx"]))
    harness.run_sections(BENCHMARKS, __doc__)


if __name__ == "__main__":
    main()
