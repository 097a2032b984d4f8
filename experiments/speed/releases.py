"""First runs beside those of another release, whose checkout `OTHER_RELEASE` names."""

import os
import re
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

from experiments.common import harness
from experiments.common.harness import Row

_ROOT = Path(__file__).parents[2]
_READ = """
import sys, time, pandas
from vbmix import estimators
x = pandas.read_csv(sys.argv[1], keep_default_na=False, na_values=[""])
y, start = x.pop("label"), time.process_time()
"""
_JOBS = {
    "detect": "estimators.MixtureOutlierDetector(random_state=0).fit(x).score_samples(x)",
    "classify": "estimators.MixtureClassifier(random_state=0).fit(x[::2], y[::2]).predict(x[1::2])",
}


def _run(checkout: Path, script: str, *arguments: Path) -> tuple[float, str]:
    """CPU seconds of a new process on one core with no kept programs, and what it printed."""
    one_core = {"NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    settings = os.environ | one_core | {"VBMIX_CACHE_DIR": "", "PYTHONPATH": str(checkout)}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=checkout, env=settings, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stdout.decode()


def first_runs(config: dict[str, Any]) -> list[Row]:
    """A job's time leaves out the imports; that of the README's example does not."""
    other, rows = Path(os.environ.get("OTHER_RELEASE", "")).absolute(), list[Row]()
    if not (config["public_tables"] and os.environ.get("OTHER_RELEASE")):
        harness.say("Skipped: this needs --tables, and a checkout in OTHER_RELEASE.")
        return rows
    example = re.findall(r"```python\n(.*?)```", (other / "README.md").read_text("utf-8"), re.S)[0]
    for job, call in _JOBS.items():
        script = f"{_READ}{call}\nprint(time.process_time() - start)"
        for name in config[job]:
            table = (config["public_tables"] / f"{name}.csv").absolute()
            ours, theirs = (float(_run(own, script, table)[1]) for own in (_ROOT, other))
            rows.append({"job": job, "table": name, "CPU s": ours, "other release": theirs})
            harness.say(str(rows[-1]))
    ours, theirs = (_run(own, example)[0] for own in (_ROOT, other))
    rows.append({"job": "README", "table": "penguins", "CPU s": ours, "other release": theirs})
    return [row | {"ratio": row["CPU s"] / row["other release"]} for row in rows]
