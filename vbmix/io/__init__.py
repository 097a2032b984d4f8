"""Tables in, and models in and out.

A table passes through four stages, which `tables` runs on a whole file and `streaming` by batch:

1. `sources` unpacks the file and tells its format.
2. `batches` gives its rows as `Cells`, through `text`, `workbooks` or `arrays`. `layout` finds
   where the table starts, and `footers` where it ends, with the `ledger` of its totals.
3. `selection` chooses the columns, by their `roles`.
4. `measurements` and `categories` turn them into floats.
"""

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
