from .dialect import Dialect as Dialect
from .tables import Table as Table
from .tables import file_chunks as file_chunks
from .tables import read_table as read_table
