"""What a workbook's XML holds that fastexcel does not tell, and the limits on its size.

fastexcel allocates the whole rectangle that a sheet's cells span, and aborts the process if that
fails, so the limits are checked before it is asked.
"""

import zipfile
from dataclasses import dataclass, field

from vbmix.io.formats.open import OpenFile

MAX_WORKBOOK_BYTES = 512 * 2**20
MAX_EXPANSION = 100  # times the file's size; real workbooks stay far below it
MAX_SHEET_CELLS = 20_000_000
_SMALL_BYTES, _SMALL_CELLS = 16 * 2**20, 2_000_000  # harmless, whatever the proportions
_SAVE_AS_CSV = "Save the sheet as CSV."


def check_archive(source: OpenFile, archive: zipfile.ZipFile) -> None:
    """Refuse a zipped workbook that expands too far, or to more than it declares."""
    size = sum(member.file_size for member in archive.infolist())
    proportionate = max(_SMALL_BYTES, MAX_EXPANSION * source.path.stat().st_size)
    if size > min(MAX_WORKBOOK_BYTES, proportionate):
        raise ValueError(
            f"{source.name} expands to {size // 2**20} MiB. The limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES // 2**20} MiB, and {MAX_EXPANSION} times its size. {_SAVE_AS_CSV}"
        )
    if archive.testzip():
        raise zipfile.BadZipFile


def check_sheet(
    source: OpenFile, name: str, last: str, area: int, n_cells: int, n_characters: int = 0
) -> None:
    """Refuse a sheet whose `n_cells`, up to the one called `last`, span too large an `area`."""
    if area > _SMALL_CELLS and area > 100 * n_cells:
        raise ValueError(
            f"Cell {last} in sheet {name!r} of {source.name} lies far from the others. "
            "Delete it, or copy the table to a new workbook."
        )
    if area > MAX_SHEET_CELLS or n_characters > MAX_WORKBOOK_BYTES // 2:
        raise ValueError(
            f"Sheet {name!r} of {source.name} is over the limit of {MAX_SHEET_CELLS:,} cells "
            f"or {MAX_WORKBOOK_BYTES // 2**21} MiB of text. {_SAVE_AS_CSV}"
        )


@dataclass
class SheetMetadata:
    """Rows and columns count from 0, at cell A1.

    Attributes:
        shown: by column and then by row, the text of codes, times and errors, which it would lose.
        uncomputed: the places of formulas that were saved without a result.
    """

    shown: dict[int, dict[int, str]] = field(default_factory=dict)
    uncomputed: list[str] = field(default_factory=list)
