"""Imports point down the layers, and no model family imports another."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "vbmix"
FAMILIES = {"student", "laplace", "gtm", "binned", "radar"}
ALLOWED = {
    "core": set(),
    **{family: {"core"} for family in FAMILIES},
    "io": {"core", *FAMILIES},
    "jobs": {"core", "io", *FAMILIES},
    **{
        shell: {"core", "io", "jobs", "plots", *FAMILIES}
        for shell in ("cli", "estimators", "plots")
    },
}


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_imports_point_down(folder):
    source = "\n".join(path.read_text(encoding="utf-8") for path in (PACKAGE / folder).glob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) vbmix(?:\.| import )(\w+)", source, re.M))
    assert folder in imported
    assert imported & set(ALLOWED) <= ALLOWED[folder] | {folder}
