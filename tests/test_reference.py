"""Every public name has a docstring with an example, and the examples print what they say.

They follow the set-up in the docstring of `vbmix`, each in its own copy of that namespace.
"""

import ast
import copy
import dataclasses
import doctest
import functools
import inspect
import re
import warnings

import jax
import pytest
from matplotlib import pyplot

import vbmix

MODULES = (vbmix, vbmix.estimators, vbmix.io, vbmix.plots, vbmix.radar, vbmix.extend)
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
CONSTANTS = {"BARKER_CODES": vbmix.radar.codes}  # and where each is assigned
WARNINGS = (vbmix.AmbiguousFitWarning, vbmix.UnseenLevelWarning)


def docstring(name):
    """Its own, not a base's. That of a constant is the string after its assignment."""
    if callable(PUBLIC[name]):
        return inspect.cleandoc(PUBLIC[name].__doc__ or "")
    short = name.rpartition(".")[2]
    body = ast.parse(inspect.getsource(CONSTANTS[short])).body
    place = next(i for i, node in enumerate(body) if ast.unparse(node).startswith(f"{short} ="))
    return ast.get_docstring(ast.Module(body[place + 1 :], [])) or ""


def failures(name, text, namespace):
    """Run the examples in `namespace`. Only those of a class of warnings may give it, and must."""
    examples, report = doctest.DocTestParser().get_doctest(text, {}, name, None, None), []
    examples.globs = namespace
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        doctest.DocTestRunner(verbose=False).run(examples, out=report.append, clear_globs=False)
    pyplot.close("all")
    given = {warning.category for warning in caught if issubclass(warning.category, WARNINGS)}
    if given != {kind for kind in WARNINGS if kind is PUBLIC.get(name)}:
        report.append(f"{name} gave these warnings: {given}\n")
    return report


@pytest.mark.xdist_group("student")
def test_examples_print_what_they_promise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shared = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        wrong = failures("the set-up", vbmix.__doc__, shared)
        assert not wrong, "".join(wrong)
        for name in PUBLIC:
            (tmp_path / name).mkdir()
            monkeypatch.chdir(tmp_path / name)
            mutable = {own: copy.deepcopy(shared[own]) for own in ("rng", "x", "y")}
            wrong += failures(name, docstring(name), shared | mutable)
    assert not wrong, "".join(wrong)


def our_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("vbmix.")]


def undescribed(name):
    """The parameters or fields that have no entry. A record's may be in a base's docstring."""
    value, text = PUBLIC[name], docstring(name)
    if inspect.isfunction(value) or name.startswith("vbmix.estimators."):
        wanted = inspect.signature(value).parameters
    elif dataclasses.is_dataclass(value):
        wanted = [field.name for field in dataclasses.fields(value)]
        text = "\n".join(inspect.getdoc(base) for base in our_bases(value))
    else:
        wanted = getattr(value, "_fields", ())
    return [own for own in wanted if not re.search(rf"^    \**{own}: \S", text, re.M)]


def undocumented(kind):
    """The public methods and properties, ours and inherited too, that have no docstring."""
    members = {name: own for base in our_bases(kind)[::-1] for name, own in vars(base).items()}
    kinds = property, functools.cached_property, classmethod, staticmethod
    return [
        name
        for name, own in members.items()
        if inspect.isfunction(own) or isinstance(own, kinds)
        if not name.startswith("_") and not own.__doc__
    ]


def test_every_public_name_is_described():
    lacking = []
    for name, value in PUBLIC.items():
        section = docstring(name).partition("\nExamples:\n")[2]
        if not any(example.want for example in doctest.DocTestParser().get_examples(section)):
            lacking.append(f"{name}: an example with output")
        lacking += [f"{name}: an entry for {own}" for own in undescribed(name)]
        if inspect.isclass(value):
            lacking += [f"{name}.{own}: a docstring" for own in undocumented(value)]
    assert not lacking, "\n".join(lacking)
