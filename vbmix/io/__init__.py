"""Tables in, and models in and out."""

from typing import TYPE_CHECKING

from vbmix.lazy import lazy_exports

if TYPE_CHECKING:
    from vbmix.io.dialect import Dialect as Dialect
    from vbmix.io.streaming import file_chunks as file_chunks
    from vbmix.io.tables import Table as Table
    from vbmix.io.tables import read_table as read_table

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {"dialect": ["Dialect"], "streaming": ["file_chunks"], "tables": ["Table", "read_table"]},
)
