"""Tables in, and models in and out.

A table passes through three stages, which `tables` runs on a whole file or a batch at a time:

1. `formats` unpacks the file, tells its format, and gives its rows in batches.
2. `structure` finds where the table starts and ends, and its rows of totals.
3. `columns` chooses the columns and turns them into floats.
"""

from typing import TYPE_CHECKING

from vbmix.lazy import lazy_exports

if TYPE_CHECKING:
    from vbmix.io.dialect import Dialect as Dialect
    from vbmix.io.tables import Table as Table
    from vbmix.io.tables import file_chunks as file_chunks
    from vbmix.io.tables import read_table as read_table

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"dialect": ["Dialect"], "tables": ["Table", "file_chunks", "read_table"]}
)
