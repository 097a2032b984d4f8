"""Times and memory beside those of another release, whose checkout `OTHER_RELEASE` names."""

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
import sys, time, numpy, pandas
from vbmix import estimators
x = pandas.read_csv(sys.argv[1], keep_default_na=False, na_values=[""])
y, start = x.pop("label") if "label" in x else None, time.process_time()
"""
_JOBS = {
    "impute": "gaps = numpy.random.default_rng(0).random(x.shape) < 0.2\n"
    "estimators.MixtureImputer(random_state=0).fit_transform(x.mask(gaps))",
    "detect": "estimators.MixtureOutlierDetector(random_state=0).fit(x).score_samples(x)",
    "classify": "estimators.MixtureClassifier(random_state=0).fit(x[::2], y[::2]).predict(x[1::2])",
}
_LONG_TABLE = """
import sys, time, jax, numpy, vbmix
rng, key, n = numpy.random.default_rng(0), jax.random.key(0), int(sys.argv[1])
mixing, centres, x = rng.normal(size=(10, 10)), 3 * rng.normal(size=(3, 10)), numpy.empty((n, 11))
for part in numpy.array_split(x, n // 10_000):
    cluster = rng.integers(3, size=len(part))
    part[:, :10] = rng.normal(size=(len(part), 10)) @ mixing + centres[cluster]
    part[:, 10] = numpy.where(rng.random(len(part)) < 0.8, cluster, 3)
    part[rng.random(part.shape) < 0.2] = numpy.nan
"""
_WARM = """
method = vbmix.{}(key, x[:3000], categorical=[10]).{}
method(x)
start = time.process_time()
method(x)
print(time.process_time() - start)
"""
_MEMORY = """
def megabytes(name):
    return next(int(l.split()[1]) for l in open("/proc/self/status") if l.startswith(name)) / 1e3
imputer = vbmix.fit_imputer(key, x[:3000], categorical=[10])
before = megabytes("VmRSS")
table = imputer.impute_multiple(key, x, 1)
print(megabytes("VmHWM") - before - table.nbytes / 1e6)
"""


def _run(checkout: Path, script: str, *arguments: object) -> tuple[float, str]:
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


def long_tables(config: dict[str, Any]) -> list[Row]:
    """Results of 3,000 rows on many more. Memory is the peak, less the start's and the output."""
    other, n_rows, rows = os.environ.get("OTHER_RELEASE"), config["rows"], list[Row]()
    scripts = [
        ("impute, CPU s", _WARM.format("fit_imputer", "impute"), n_rows),
        ("p_value, CPU s", _WARM.format("fit_detector", "p_value"), n_rows),
        ("impute_multiple, MB", _MEMORY, n_rows),
        ("impute_multiple, MB", _MEMORY, 10 * n_rows),
    ]
    for name, script, count in scripts:
        row: Row = {"figure": name, "rows": count}
        row["ours"] = float(_run(_ROOT, _LONG_TABLE + script, count)[1])
        if other and count == n_rows:
            row["other release"] = float(
                _run(Path(other).absolute(), _LONG_TABLE + script, count)[1]
            )
            row["ratio"] = row["ours"] / row["other release"]
        rows.append(row)
        harness.say(str(row))
    return rows
