"""Look through an OpenDocument file for what fastexcel does not tell: sizes, times and codes."""

import re
import zipfile
from xml.etree.ElementTree import Element, iterparse

from vbmix.core.columns.text import SHEET_ERROR
from vbmix.io.formats.open import OpenFile
from vbmix.io.formats.sheet_metadata import SheetMetadata, check_sheet

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
_KEPT_AS_SHOWN = re.compile(rf"0[0-9][0-9 -]*$|(TRUE|FALSE)$|{SHEET_ERROR}")


def read_metadata(source: OpenFile, archive: zipfile.ZipFile) -> dict[str, SheetMetadata]:
    """Every sheet, since opening the file loads them all. Refuses one too large for memory."""
    by_sheet: dict[str, SheetMetadata] = {}
    name, metadata, height, width, n_cells, n_characters = "", SheetMetadata(), 0, 0, 0, 0
    with archive.open("content.xml") as file:
        for event, element in iterparse(file, ("start", "end")):
            if (event, element.tag) == ("start", f"{_TABLE}table"):
                name, height, width, n_cells = element.get(f"{_TABLE}name", ""), 0, 0, 0
                metadata = by_sheet[name] = SheetMetadata()
            if (event, element.tag) != ("end", f"{_TABLE}table-row"):
                continue
            rows, columns = _span(element, "rows", height), range(0)
            height = rows.stop
            for cell in element:
                columns = _span(cell, "columns", columns.stop)
                if _TYPE not in cell.attrib and f"{_TABLE}formula" not in cell.attrib:
                    continue
                width, n_cells = max(width, columns.stop), n_cells + 1
                n_characters += len(rows) * len(columns) * sum(map(len, cell.itertext()))
                last = f"{columns.stop} of row {height}"
                check_sheet(source, name, last, height * width, n_cells, n_characters)
                if _TYPE in cell.attrib:
                    _record(metadata, cell, rows, columns)
                else:
                    metadata.uncomputed.append(f"cell {last}")
            element.clear()
    return by_sheet


def _span(element: Element, direction: str, start: int) -> range:
    return range(start, start + int(element.get(f"{_TABLE}number-{direction}-repeated", 1)))


def _record(metadata: SheetMetadata, cell: Element, rows: range, columns: range) -> None:
    text = cell.findtext(_PARAGRAPH, "")
    if cell.get(_TYPE) == "time" or _KEPT_AS_SHOWN.match(text):
        for column in columns:
            metadata.shown.setdefault(column, {}).update(dict.fromkeys(rows, text))
