"""Tables in and out.

A table passes through three stages, which `tables` runs on a whole file or a batch at a time:

1. `formats` unpacks the file, tells its format, and gives its rows in batches.
2. `structure` finds where the table starts and ends, and its rows of totals.
3. `columns` chooses the columns and turns them into floats.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
