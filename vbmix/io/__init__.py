"""Tables in, and models in and out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vbmix.io.dialect import Dialect as Dialect
    from vbmix.io.streaming import file_chunks as file_chunks
    from vbmix.io.tables import Table as Table
    from vbmix.io.tables import read_table as read_table

# Names load on first use, so that saving a model does not import polars.
_HOMES = {
    "Dialect": "dialect",
    "Table": "tables",
    "file_chunks": "streaming",
    "read_table": "tables",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vbmix.io' has no attribute {name!r}")
    return getattr(import_module(f"vbmix.io.{_HOMES[name]}"), name)
