"""Store the files that no estimator writes. Run it as write_estimators.py is run."""

import gzip
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import vbmix

RNG = np.random.default_rng(0)
GROUP = (np.arange(150) % 3 == 0).astype(int)
X = RNG.standard_t(5, (150, 3)) + 5 * GROUP[:, None]
X[RNG.random(X.shape) < 0.1] = np.nan
METHODS = ("log_prob", "impute", "impute_sd", "impute_interval")


def answers(stored):
    if isinstance(stored, vbmix.BinCounts):
        return {"counts": np.asarray(stored.counts).tolist()}
    if np.ndim(getattr(stored, "status", 0)):
        return {"means": np.asarray(stored.means).tolist()}
    own = (name for name in METHODS if hasattr(stored, name))
    return {name: np.asarray(getattr(stored, name)(X[:12])).tolist() for name in own}


def contents():
    key, student = jax.random.key(0), vbmix.StudentMixture(2)
    each = [vbmix.fit(student, own, X, n_init=1) for own in jax.random.split(key, 2)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    yield from {"batch": batch, "ensemble": batch.average()}.items()
    yield "counts", vbmix.BinCounts.from_rows(X, 20)
    yield "labelled", vbmix.fit(student, key, X, labels=GROUP, n_init=1)
    for name, model in {
        "factor": student.replace(covariance="factor", n_factors=1),
        "tied": student.replace(covariance="tied", tails="fixed", df=4, prior=vbmix.Prior(dof=9)),
        "adam": vbmix.LaplaceMixture(2, method="adam"),
    }.items():
        yield name, vbmix.fit(model, key, X, n_init=1)


def main(version):
    jax.config.update("jax_enable_x64", True)
    stored = {}
    for name, content in contents():
        with tempfile.TemporaryDirectory() as scratch:
            vbmix.save(Path(scratch, "file"), content)
            stored[name] = Path(scratch, "file").read_bytes(), answers(content)
    folder = Path(__file__).with_name(f"version_{version}")
    (folder / "fits.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    main(int(sys.argv[1]))
