"""Store the checkpoints that a released version writes. Run it as write_estimators.py is run."""

import gzip
import inspect
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import vbmix

# rows, columns, the pattern of gaps, and what else is given
CASES = {
    "one gappy column": (21_500, 5, "column", ""),
    "complete": (17_000, 2, "none", ""),
    "scattered": (2500, 12, "scattered", ""),
    "blank rows": (2500, 3, "rows", "weights"),
    "one column": (2500, 1, "scattered", "float32"),
    "labelled": (2500, 4, "scattered", "labels"),
    "map": (2500, 7, "column", "gtm"),
    "categories": (2500, 4, "scattered", "schema"),
    "from means": (2500, 3, "rows", "start"),
}


def arguments(case):
    """For `fit_stream`."""
    n, d, pattern, extra = CASES[case]
    rng = np.random.default_rng(0)
    group = np.arange(n) % 3 == 0
    x = rng.standard_t(5, (n, d)) + 3 * group[:, None] + 100
    options = {"n_init": 1, "tol": 1e-12, **({"pilot_rows": 900} if n < 16_384 else {})}
    if extra == "schema":
        x[:, 1] = x[:, 1] > 101
        options["schema"] = vbmix.Schema.from_levels([0, 2, 0, 0])
    if pattern == "column":
        x[::6, 1] = np.nan
    elif pattern != "none":
        x[rng.random(x.shape if pattern == "scattered" else n) < 0.2] = np.nan
    given = {
        "weights": rng.integers(0, 5, n),
        "labels": np.where(rng.random(n) < 0.1, group, -1),
        "start": np.array([[100.0] * d, [103.0] * d]),
    }
    options |= {extra: given[extra]} if extra in given else {}
    model = vbmix.GTM((3, 3)) if extra == "gtm" else vbmix.StudentMixture(2)
    source = x.astype(np.float32 if extra == "float32" else float)
    return {"model": model, "key": jax.random.key(0), "source": source, **options}


def main(version):
    jax.config.update("jax_enable_x64", True)
    stored, known = {}, {"", "gtm", "float32", *inspect.signature(vbmix.fit_stream).parameters}
    for case in (case for case in CASES if CASES[case][3] in known):
        with tempfile.TemporaryDirectory() as scratch:
            path, kept = Path(scratch, "checkpoint"), []

            def keep(number, objective, path=path, kept=kept):
                kept.append(path.read_bytes())

            fit = vbmix.fit_stream(**arguments(case), max_iter=6, checkpoint=path, progress=keep)
        stored[case] = kept[2], np.asarray(fit.trace).tolist()
    folder = Path(__file__).with_name(f"version_{version}")
    (folder / "checkpoints.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    main(int(sys.argv[1]))
