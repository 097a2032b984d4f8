"""How a module, a class or a function answers to the names that it had in an earlier release.

Each declares its own, so nothing here knows them. `_compat.py` has the modules that are gone.
"""

import functools
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., object])
ClassT = TypeVar("ClassT", bound=type)


def former_names(module: str, *homes: str, **renamed: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module whose names were `renamed`, or moved to the modules `homes`.

    Nothing is imported until such a name is asked for.
    """

    def find(name: str) -> Any:
        current = renamed.get(name, name)
        # A package is asked for its own submodules too, which must not import the others.
        folders = vars(sys.modules[module]).get("__path__", ())
        is_submodule = any(Path(folder, f"{name}.py").exists() for folder in folders)
        for home in () if is_submodule or name.startswith("__") else (module, *homes):
            if current in (contents := vars(import_module(home))):
                return contents[current]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def former_keywords(**renamed: str) -> Callable[[F], F]:
    """Let a function take some of its arguments by their former names too."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*values: object, **named: object) -> object:
            return function(*values, **_under_present_names(named, renamed))

        return cast(F, call)

    return decorate


def former_attributes(**renamed: str) -> Callable[[ClassT], ClassT]:
    """Let a dataclass keep the former names of its fields and methods, in stored instances too."""

    def decorate(kind: Any) -> Any:
        kind._former_attributes = _former_attributes(kind) | renamed
        _add_aliases(kind, renamed)
        return kind

    return decorate


def inherit_former_attributes(kind: type) -> None:
    """Let a subclass take those names too, and override a method by one."""
    _add_aliases(kind, _former_attributes(kind))


def current_fields(kind: type, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The stored fields of an instance of `kind`, under their present names."""
    return _under_present_names(fields, _former_attributes(kind))


def _former_attributes(kind: type) -> dict[str, str]:
    return getattr(kind, "_former_attributes", {})


def _under_present_names(values: Mapping[str, Any], renamed: Mapping[str, str]) -> dict[str, Any]:
    """A former name wins, since `replace` passes every field under its present name as well."""
    former = {renamed[name]: value for name, value in values.items() if name in renamed}
    return {name: value for name, value in values.items() if name not in renamed} | former


def _add_aliases(kind: Any, renamed: Mapping[str, str]) -> None:
    for former, current in renamed.items():
        if former in vars(kind):
            setattr(kind, current, vars(kind)[former])
        elif current in kind.__dataclass_fields__:
            setattr(kind, former, property(attrgetter(current)))
        elif current in vars(kind):
            setattr(kind, former, vars(kind)[current])
    if set(renamed.values()) & set(kind.__dataclass_fields__):
        kind.__init__ = former_keywords(**renamed)(kind.__init__)
