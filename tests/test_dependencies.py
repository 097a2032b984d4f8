"""The package needs only what it declares, though the tests install more."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import polars as pl

from tests.test_layout import ROOT, TREES

# Imported only when the user hands over one of their objects or files.
OPTIONAL = {"dask", "pandas", "pyarrow", "pyreadstat"}


def canonical(name):
    return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared, owners = set(map(canonical, project["dependencies"])), packages_distributions()
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
    foreign = {name.partition(".")[0] for name in names} - {"vbmix", *sys.stdlib_module_names}
    assert "jax" in foreign
    assert {
        name for name in foreign - OPTIONAL if canonical(owners[name][0]) not in declared
    } == set()


def test_files_are_read_without_pandas_and_pyarrow(tmp_path):
    frame = pl.DataFrame({"a": [1.5, None, 2.5], "b": [0.5, 4.0, 3.0], "c": ["x", "y", "x"]})
    paths = [Path(tmp_path, f"table.{ending}") for ending in ("csv", "parquet", "xlsx")]
    for write, path in zip(
        (frame.write_csv, frame.write_parquet, frame.write_excel), paths, strict=True
    ):
        write(path)
    script = """
import sys
sys.modules.update(pandas=None, pyarrow=None)
from vbmix.io import read_table
print(*(read_table(path, categories="all").values.shape for path in sys.argv[1:]))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, *paths], text=True)
    assert printed == "(3, 3) (3, 3) (3, 3)\n"
