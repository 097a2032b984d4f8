"""Every experiment checks its config before it starts, and saves what it found. None is run."""

import json
import platform
import re
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest

import vbmix
from experiments.common import records
from experiments.laplace import digits

ROOT = Path(__file__).parents[1]
CONFIGS = sorted((ROOT / "configs").glob("*.toml"))
COMMAND = re.compile(r"python -m (experiments[\w.]*) (configs/[\w-]+\.toml)( --tables)?")
RUNS = [found for path in CONFIGS for found in COMMAND.findall(path.read_text())]
FOLDERS = ("assays", "impute", "mixed", "numeric", "outliers", "shapes", "wide")


class Accepted(Exception):
    pass


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """The line with which a command refuses to start, or None. It is stopped after its checks."""

    def stop():
        raise Accepted

    def refusal(module, config, *options):
        out = tmp_path / "out"
        monkeypatch.setattr(sys, "argv", [module, str(ROOT / config), "--out", str(out), *options])
        with pytest.raises((Accepted, SystemExit)) as ended:
            command = import_module(module)
            getattr(command, "main", lambda: import_module(f"{module}.__main__").main())()
        if ended.type is Accepted:
            out.rmdir()
            return None
        printed = capsys.readouterr()
        assert (ended.value.code, printed.out, out.exists()) == (2, "", False)
        (line,) = printed.err.splitlines()
        return line

    monkeypatch.setattr(records, "provenance", stop)
    return refusal


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    root = tmp_path_factory.mktemp("tables")
    for folder in FOLDERS:
        (root / folder).mkdir()
        (root / folder / "table.csv").touch()
    return "--tables", str(root)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_a_config_begins_with_its_command_and_running_time(path):
    lines = path.read_text().splitlines()
    assert COMMAND.search(lines[0])[2] == f"configs/{path.name}"
    assert re.match(r"# About .*minute", next(own for own in lines if not COMMAND.search(own)))


@pytest.mark.parametrize("module", sorted({run[0] for run in RUNS}))
def test_a_command_takes_its_own_configs_and_no_other(module, refusal, tables):
    own = {config for name, config, _ in RUNS if name == module}
    lines = {config: refusal(module, config, *tables) for _, config, _ in RUNS}
    assert {config for config, line in lines.items() if line is None} == own
    assert all(str(ROOT / config) in lines[config] for config in lines.keys() - own)


@pytest.mark.parametrize(("module", "config", "named"), RUNS)
def test_tables_are_asked_for_where_the_command_names_them(module, config, named, refusal):
    if named and module != "experiments.speed":  # which skips the sections that read them
        assert "--tables must name" in refusal(module, config)
        assert "--tables must name" in refusal(module, config, "--tables", str(ROOT / "configs"))
    else:
        assert refusal(module, config) is None


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("laplace", "missing =", "misssing =", "the top level has no setting 'misssing'"),
        ("laplace", "seed = 0", "", "the top level lacks seed"),
        ("laplace", "seed = 0", "seed = true", "seed must be a whole number, not True"),
        ("laplace", "seed = 0", "seed = 0.5", "seed must be a whole number, not 0.5"),
        ("laplace", "= 0.3", '= "0.3"', "missing must be a number, not '0.3'"),
        ("laplace", "[1, 2, 5, 10, 20]", "5", "n_components must be a list, not 5"),
        ("laplace", "seed = 0", "seed = ", "Cannot read"),
        ("gtm", "[12, 12]", "[12]", "grid must be a list of 2"),
        ("quality", '"wine"', '"vine"', "tables[1] must be one of 'iris', "),
        ("quality", "{ missing", "{ misssing", "[conditions.missing] has no setting 'misssing'"),
        ("quality", "clean = {}", "clean = 0", "conditions.clean must be a table"),
        ("binned_scenarios", ", share = 1e-3", "", "[scenarios[0]] lacks share"),
        ("faults", "[far_rows]", "[far_row]", "has no setting 'far_row'"),
        ("faults", "df = [3, 5, 30]", "", "[false_alarms] lacks df"),
        ("radar", "per_class = 1000", "per_class = 0", "in [pulses], per_class must be"),
        ("radar", "250e6", '"high"', "pulses.carrier must be a number"),
    ],
)
def test_a_mistake_is_named(name, old, new, cause, refusal, tmp_path):
    text, path = (ROOT / "configs" / f"{name}.toml").read_text(), tmp_path / "mistaken.toml"
    path.write_text(text.replace(old, new))
    line = refusal(COMMAND.search(text)[1], path)
    assert cause in line
    assert str(path) in line


def test_sections_may_be_left_out_but_not_all(refusal, tmp_path):
    (path := tmp_path / "part.toml").write_text("[speed]\nshapes = [[9, 2]]\nshare = 0")
    assert refusal("experiments.imputation.censoring", path) is None
    path.write_text("")
    assert "needs one of the sections" in refusal("experiments.imputation.censoring", path)


@pytest.fixture
def run_laplace(tmp_path, monkeypatch):
    def run_laplace(error):
        scores = {"train": np.float32(-1), "test MAE": error}
        arguments = ["digits", str(ROOT / "configs/laplace.toml"), "--out", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", arguments)
        monkeypatch.setattr(digits, "_PANELS", dict.fromkeys("abc", ("train",)))
        monkeypatch.setattr(
            digits, "evaluate", lambda own, *_: {"K": own.n_components, "method": "em"} | scores
        )
        digits.main()
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    return run_laplace


def test_a_run_saves_its_table_settings_and_versions(run_laplace, capsys):
    files = run_laplace(2.5)
    assert files.keys() == {"results.json", "results.md", "laplace-digits.png"}
    saved = json.loads(files["results.json"])
    (rows,) = saved["tables"].values()
    assert rows[-1] == {"K": 20, "method": "em", "train": -1, "test MAE": 2.5}
    assert saved["settings"] == tomllib.loads((ROOT / "configs/laplace.toml").read_text())
    versions = [saved["versions"][name] for name in ("python", "vbmix", "jax")]
    assert versions == [platform.python_version(), vbmix.__version__, jax.__version__]
    assert files["results.md"].decode().strip() == capsys.readouterr().out.strip()


@pytest.mark.parametrize("save", [records.save_text, records.save_figure])
def test_an_interrupted_save_leaves_the_earlier_file(save, tmp_path):
    class Interrupting:
        def encode(self):
            raise KeyboardInterrupt

        def savefig(self, file, **_):
            file.write(b"half")
            raise KeyboardInterrupt

    (path := tmp_path / "earlier").write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        save(Interrupting(), path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["whole"]
