"""Every speed and memory figure of the Student mixture, beside its peers in one run."""

from functools import partial
from typing import Any

from experiments.common import harness
from experiments.speed import host_code, jobs, passes, races, releases, script

_CASE: Any = {"rows": int, "columns": int, "missing": float, "traced": bool | None}
_FIT: Any = {"n_init": int | None, "max_iter": int | None, "tol": float | None}
# Each section of the config: its benchmark, and the type of each setting.
BENCHMARKS: dict[str, harness.Section] = {
    "passes": (passes.passes, {"cases": list[_CASE]}),
    "scaling": (passes.scaling, {"rows": int, "columns": int}),
    "seed_sweep": (
        jobs.seed_sweep,
        {"rows": int, "columns": int, "clusters": int, "seeds": int, "settings": dict[str, _FIT]},
    ),
    "command_line": (jobs.command_line, {"repeats": int}),
    "streamed": (jobs.streamed, {"rows": int, "columns": int, "clusters": int}),
    "whole_job": (jobs.whole_job, {"rows": int, "columns": int, "clusters": int}),
    "whole_script": (
        script.whole_script,
        {"rows": int, "columns": int, "missing": float, "repeats": int},
    ),
    "similar_tables": (
        jobs.similar_tables,
        {"rows": list[int], "fits": int, "columns": list[int]},
    ),
    "host_code": (host_code.host_code, {"rows": int, "columns": int, "components": int}),
    "first_runs": (
        releases.first_runs,
        {"impute": list[str], "detect": list[str], "classify": list[str]},
    ),
    "long_tables": (releases.long_tables, {"rows": int}),
    "imputer": (partial(races.race, races.imputing), {"folder": str, "workers": int}),
    "clusterer": (partial(races.race, races.clustering), {"folder": str, "workers": int}),
    "detector": (partial(races.race, races.detecting), {"folder": str, "workers": int}),
}


def main() -> None:
    harness.run_sections(BENCHMARKS, __doc__, ["numpy", "scikit-learn", "studenttmixture", "gmmx"])


if __name__ == "__main__":
    main()
