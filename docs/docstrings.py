"""What griffe, which reads docstrings without running the code, cannot find for the reference."""

import inspect
from typing import Any

import griffe

import vbmix

_SETTINGS = ("BinMarginalMixture", "GTM", "LaplaceMixture", "Prior", "StudentMixture")


class Completed(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is None:
            return
        sections = cls.docstring.parsed
        if cls.name in _SETTINGS and "estimators" not in cls.path:  # dataclasses only at run time
            text = f"```python\n{cls.name}(\n{_parameters(getattr(vbmix, cls.name))})\n```"
            sections.insert(0, griffe.DocstringSectionText(text))
        for section in sections:
            for entry in section.value if section.kind.value == "attributes" else ():
                if entry.name not in cls.all_members:  # it would get the type of the one above
                    entry.annotation = None


def _parameters(kind: type) -> str:
    lines = list[str]()
    for own in inspect.signature(kind).parameters.values():
        if own.kind == own.KEYWORD_ONLY and "*" not in lines:
            lines.append("*")
        default = "Prior()" if own.name == "prior" else repr(own.default)
        lines.append(own.name if own.default is own.empty else f"{own.name}={default}")
    return "".join(f"    {line},\n" for line in lines)
