"""Imports point down the layers and make no circle, no folder is crowded, and names are unique."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from vbmix._compat import MOVED_MODULES

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "vbmix").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in SOURCES.items()}
FAMILIES = {"student", "laplace", "gtm", "binned", "radar"}
# Each floor may import itself and those listed. None is the package's face, which names them all.
BELOW = {
    "_renaming": set(),
    "core": {"_renaming"},
    **{family: {"_renaming", "core"} for family in FAMILIES},
    "io": {"_renaming", "core"},
    "jobs": {"_renaming", "core", *FAMILIES},
    "extend": {"core"},
    **{
        shell: {None, "_renaming", "core", "io", "jobs", "saving", "plots", *FAMILIES}
        for shell in ("saving", "cli", "estimators", "plots")
    },
}


def imports(node, types=True):
    """The modules of ours that `node` imports, at any depth; for types too, or at run time only.

    A string that names one counts, since it is there to be imported by name.
    """
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            whole = f"{node.module}.{alias.name}"
            yield from {whole if whole in SOURCES else node.module} & SOURCES.keys()
    elif isinstance(node, ast.Import):
        yield from {alias.name for alias in node.names} & SOURCES.keys()
    elif isinstance(node, ast.Constant):
        yield from {node.value} & (SOURCES.keys() - {"vbmix"})
    elif types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, types)


def floor(module):
    return [*module.split("."), None][1]


@pytest.mark.parametrize("folder", sorted(BELOW))
def test_imports_point_down(folder):
    trees = [tree for name, tree in TREES.items() if floor(name) == folder]
    assert trees
    assert {floor(module) for tree in trees for module in imports(tree)} <= BELOW[folder] | {folder}


def test_every_floor_has_its_place():
    assert set(map(floor, SOURCES)) - set(BELOW) == {None, "__main__", "_compat"}


def test_every_import_by_name_is_in_sight():
    """Only `_compat.py`, which no floor may import, works out the name of a module."""
    assert "vbmix.core.data.layout" in imports(TREES["vbmix.core.data"])
    importers = {"import_module", "__import__", "resolve_name", "former_names"}
    for name in SOURCES.keys() - {"vbmix._compat", "vbmix._renaming"}:
        for node in ast.walk(TREES[name]):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in importers:
                given = set(map(ast.unparse, node.args)) - {"__name__"}
                assert given <= set(map(repr, SOURCES.keys() - {"vbmix"})), name


def test_former_modules_are_gone_and_their_homes_exist():
    assert not {f"vbmix.{name}" for name in MOVED_MODULES} & SOURCES.keys()
    homes = {f"vbmix.{home}" for names in MOVED_MODULES.values() for home in names.split()}
    assert homes <= SOURCES.keys()


def test_no_imports_make_a_circle_at_run_time():
    graph = {name: set(imports(tree, types=False)) for name, tree in TREES.items()}
    assert "vbmix.student.kernels.statistics" in graph["vbmix.student.updates"]
    TopologicalSorter(graph).prepare()


def test_the_only_circles_of_types_go_through_a_familys_model_or_fit():
    graph = {name: set(imports(tree)) for name, tree in TREES.items() if name != "vbmix"}
    models = {f"vbmix.{family}.model" for family in FAMILIES} | {"vbmix.student.result"}
    TopologicalSorter({name: found - models for name, found in graph.items()}).prepare()


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in SOURCES.values())
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_no_two_classes_share_a_name():
    """An estimator has the name of its model, and each family its own statistics."""
    homes = defaultdict(list)
    for name, tree in TREES.items():
        for node in tree.body if floor(name) != "estimators" else ():
            if isinstance(node, ast.ClassDef) and node.name[0] != "_":
                homes[node.name].append(name)
    assert {name for name, found in homes.items() if len(found) > 1} == {"Statistics"}
