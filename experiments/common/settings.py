"""Check a config against what its experiment declares.

A table is declared as a dict of each key's type, or as a dataclass, which is then built. A key may
be left out if its type allows None, or its field has a default.
"""

import dataclasses
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


class ConfigError(SystemExit):
    """What is wrong with a config. If nothing catches it, it is shown without a traceback."""


class Sections(dict[str, Any]):
    """Declares a config of tables, of which all but one may be left out."""


def read_settings(kind: Any, config: dict[str, Any]) -> Any:
    """The config as `kind` declares it."""
    if isinstance(kind, Sections) and not config:
        raise ConfigError(f"it needs one of the sections {', '.join(kind)}.")
    return _checked(kind, config, "")


def _checked(kind: Any, value: Any, key: str) -> Any:
    def require(holds: bool, expected: str) -> None:
        if not holds:
            raise ConfigError(f"{key} must be {expected}, not {value!r}.")

    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):  # with None, which TOML cannot write
        return _checked(parts[0], value, key)
    if origin is Literal:
        require(value in parts, f"one of {', '.join(map(repr, parts))}")
    elif origin is list:
        require(isinstance(value, list), "a list")
        return [_checked(parts[0], own, f"{key}[{n}]") for n, own in enumerate(value)]
    elif origin is tuple:
        require(isinstance(value, list) and len(value) == len(parts), f"a list of {len(parts)}")
        return [_checked(parts[n], own, f"{key}[{n}]") for n, own in enumerate(value)]
    elif origin is dict or isinstance(kind, dict) or dataclasses.is_dataclass(kind):
        require(isinstance(value, dict), "a table")
        return _table(dict.fromkeys(value, parts[1]) if origin is dict else kind, value, key)
    else:
        require(type(value) is kind or (type(value), kind) == (int, float), _WORDS[kind])
    return value


def _table(kind: Any, table: dict[str, Any], key: str) -> Any:
    if isinstance(kind, dict):
        types, build = kind, dict
        required = {name for name, own in kind.items() if NoneType not in get_args(own)}
    else:
        fields, build = dataclasses.fields(kind), kind
        types = {field.name: field.type for field in fields}
        required = {field.name for field in fields if field.default is dataclasses.MISSING}
    place, prefix = (f"[{key}]", f"{key}.") if key else ("the top level", "")
    if unknown := table.keys() - types.keys():
        raise ConfigError(f"{place} has no setting {min(unknown)!r}; it takes {', '.join(types)}.")
    if (absent := required - table.keys()) and not isinstance(kind, Sections):
        raise ConfigError(f"{place} lacks {', '.join(sorted(absent))}.")
    values = {name: _checked(types[name], own, prefix + name) for name, own in table.items()}
    try:
        return build(**values)
    except ValueError as error:  # from a dataclass's own checks
        raise ConfigError(f"in {place}, {error}") from error
