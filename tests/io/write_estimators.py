"""Store what a released version writes. Run it with that version first on the path:

    git archive 579acee | tar -x -C old
    PYTHONPATH=old python tests/io/write_estimators.py 3

The tests ask the same questions of what it stored. Never edit the fixtures.
"""

import gzip
import importlib
import inspect
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import vbmix
from vbmix import estimators

METHODS = ("predict", "predict_proba", "score_samples", "transform", "impute", "impute_sd")
JOBS = ("MixtureClusterer", "MixtureClassifier", "MixtureImputer", "MixtureOutlierDetector")
SAVED_RESULTS = ("mixed", "wide", "limits")  # the tables whose imputer and detector get a file


def tables():
    """Frames of several shapes, all with gaps, and the classes of their rows."""
    rng = np.random.default_rng(0)
    y = np.arange(150) % 3 == 0
    numbers = pd.DataFrame(rng.normal(size=(150, 3)) + 5 * y[:, None], columns=[*"abc"])
    numbers["c"] = np.exp(numbers["c"] / 3)
    words = np.array(["low", "mid", "top"], object)
    text = pd.DataFrame({n: words[np.where(rng.random(150) < 0.2, 1, 2 * y)] for n in "pqr"})
    mixed = pd.concat([text[["p"]], numbers, text[["q"]]], axis=1)
    mixed.loc[::12, "a"] += 25  # wrong cells
    found = {"numbers": numbers, "mixed": mixed, "categories": text, "column": numbers[["a"]]}
    found = {name: x.mask(rng.random(x.shape) < 0.08) for name, x in found.items()}
    wide = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 44)) + rng.normal(size=(150, 44))
    found["wide"] = pd.DataFrame(wide + 3 * y[:, None]).add_prefix("w").mask(wide > 4)
    return found, y.astype(int)


def censored_tables():
    """Two of those with a detection limit: as `Intervals`, and spelled in the cells of a frame."""
    frames = tables()[0]
    numbers, mixed = frames["numbers"], frames["mixed"]
    spelled = mixed.assign(c=mixed["c"].astype(object).mask(mixed["c"] < 0.9, "<0.9"))
    return {"limits": vbmix.Intervals.from_limits(numbers, below={"c": 0.9}), "spelled": spelled}


def answers(estimator, x, wanted=None):
    """As lists, which depend on no library's version."""
    methods = [name for name in METHODS if hasattr(estimator, name) and name in (wanted or METHODS)]
    found = {name: getattr(estimator, name)(x[:12]) for name in methods}
    if hasattr(estimator, "impute_interval") and "impute_interval" in (
        wanted or ["impute_interval"]
    ):
        found["impute_interval"] = estimator.impute_interval(x[:12])
        found["impute_multiple"] = estimator.impute_multiple(x[:12], 2)
    return {name: np.array(value).tolist() for name, value in found.items()}


def fitted(version):
    frames, y = tables()
    names = [*JOBS[version == 1 :], "StudentMixture", "LaplaceMixture", "GTM", "BinMarginalMixture"]
    for name in names:
        kind = getattr(estimators, name)
        mixed = "categorical" in inspect.signature(kind).parameters
        for table in frames if mixed else ("numbers", "column"):
            if table == "wide" and (version < 4 or name not in JOBS):
                continue
            settings = {"GTM": {"grid": (4, 4)}, "BinMarginalMixture": {"n_bins": 20}}.get(name, {})
            if name in ("StudentMixture", "LaplaceMixture"):
                settings = {"n_components": 2, **({"categorical": []} if mixed else {})}
            yield name, table, kind(random_state=0, **settings).fit(frames[table], y), frames[table]
    for table, x in censored_tables().items() if version >= 5 else ():
        for name in JOBS if table == "limits" else ["MixtureImputer"]:
            yield name, table, getattr(estimators, name)(random_state=0).fit(x, y), x


def classes():
    """Every class that each module defines."""
    root = Path(vbmix.__file__).parent
    for path in sorted(root.rglob("[a-z]*.py")):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for key, value in vars(importlib.import_module(name)).items():
            if inspect.isclass(value) and value.__module__ == name and key[0] != "_":
                yield f"{name}.{key}"


def attributes():
    """The public attributes of each exported class."""
    for package in (vbmix, estimators):
        for name in package.__all__:
            if inspect.isclass(kind := getattr(package, name)):
                own = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
                yield f"{package.__name__}.{name}", sorted(n for n in own if n[0] != "_")


def main(version):
    folder = Path(__file__).with_name(f"version_{version}")
    folder.mkdir(exist_ok=True)
    names = {"classes": list(classes()), "attributes": dict(attributes())}
    (folder / "names.json").write_text(json.dumps(names))
    stored = {}
    for name, table, estimator, x in fitted(version):
        with tempfile.TemporaryDirectory() as scratch, jax.enable_x64(True):
            vbmix.save(Path(scratch, "fit"), estimator.fit_)
            file = Path(scratch, "fit").read_bytes()
            if version >= 4 and name in JOBS[2:] and table in SAVED_RESULTS:
                vbmix.save(folder / f"{name}-{table}.npz", estimator.result_)
            log_prob = np.asarray(estimator.fit_.log_prob(x[:12])).tolist()
        stored[f"{name}-{table}"] = (pickle.dumps(estimator), answers(estimator, x), file, log_prob)
    (folder / "every_estimator.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]))
