"""What the site adds to the Markdown pages: the reference, linked source files, and MathML."""

import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from vbmix import Model

_ROOT = Path(__file__).parents[1]
_PACKAGE = import_module("vbmix")
_MODULES = ("vbmix", *(f"vbmix.{name}" for name in dir(_PACKAGE) if name not in _PACKAGE.__all__))
_RESULTS = (
    "student.cellwise.flags.Cells",
    "jobs.impute.validation.ColumnCheck",
    "jobs.profiles.ColumnProfile",
    "core.sweeps.cross.CrossFit",
    "core.result.Description",
    "io.tables.FileChunks",
    "jobs.impute.validation.FillCheck",
    "gtm.density.GTMOutliers",
    "jobs.impute.pooling.JointTest",
    "student.predict.outliers.Outliers",
    "core.uncertainty.jackknife.Parameters",
    "jobs.impute.pooling.Pooled",
    "student.uncertainty.posterior_draws.PosteriorDraws",
    "jobs.profiles.Profile",
    "student.predict.outliers.RowDistances",
    "core.uncertainty.summary.ParameterSummary",
    "core.uncertainty.summary.SummaryRow",
    "core.model_selection.SweepRow",
    "jobs.profiles.Typical",
)
_SOURCE_LINK = re.compile(r"\]\(\.\./([\w/]+\.py)\)")


def on_config(config: MkDocsConfig) -> None:
    fence = {"name": "math", "class": "formula", "format": _formula}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def _formula(source: str, *_: object, **__: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    mathml = convert(source, display="block").replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")
    mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
    return f'<div class="formula">{mathml}</div>'


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {}
    for page in files.documentation_pages():
        for path in _SOURCE_LINK.findall(page.content_string):
            code = (_ROOT / path).read_text("utf-8")
            pages[f"source/{path}.md"] = f"# `{path}`\n\n```python\n{code}```\n"
    for name in _MODULES:
        module = import_module(name)
        entries = [_entry(f"{name}.{own}", getattr(module, own)) for own in module.__all__]
        pages[f"reference/{name}.md"] = f"# {name}\n\n" + "".join(entries)
    results = "".join(f"::: vbmix.{path}\n\n" for path in _RESULTS)
    pages["reference/results.md"] = f"# What methods return\n\n{results}"
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def _entry(path: str, value: object) -> str:
    """The methods through which the loop drives a model are shown once, under `Model`."""
    if not (isinstance(value, type) and issubclass(value, Model)) or value is Model:
        return f"::: {path}\n\n"
    return f"::: {path}\n    options: {{members: [init, step, prepare]}}\n\n"


def on_page_markdown(markdown: str, **_: object) -> str:
    return _SOURCE_LINK.sub(r"](source/\1.md)", markdown)
