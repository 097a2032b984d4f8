"""The examples in the README and in docs/ run, each page in one namespace, and print what they say.

A print is followed by its output as a comment, on its line or on those below. "..." is any text.
"""

import doctest
import inspect
import itertools
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def promised(lines):
    """The output that the comments give for the print on the first of these lines."""
    below = itertools.takewhile(lambda line: line.startswith("#"), lines[1:])
    return lines[0].partition("  # ")[2] or "\n".join(line[2:] for line in below)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_print_what_they_promise(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrong, flags = [], doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

    def checked_print(*values):
        lines = example.splitlines()[inspect.currentframe().f_back.f_lineno - 1 :]
        shown = " ".join(map(str, values))
        if not doctest.OutputChecker().check_output(promised(lines), shown, flags):
            wrong.append(f"{lines[0]}\ngave {shown}")

    namespace = {"print": checked_print}
    with jax.numpy_rank_promotion("allow"):
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    pyplot.close("all")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
