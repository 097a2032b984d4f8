"""Read one sheet of a workbook. What it holds as a number stays that number."""

import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import polars as pl

from vbmix.core.columns.parse_numbers import are_numbers
from vbmix.io.dialect import Dialect
from vbmix.io.formats import ods, sheet_metadata, xlsx
from vbmix.io.formats.batch import Batch
from vbmix.io.formats.csv_sniffer import Line
from vbmix.io.formats.open import DAMAGE, OpenFile, part_key
from vbmix.io.formats.sheet_metadata import SheetMetadata
from vbmix.io.structure.header import HEAD_ROWS, find_layout

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_ODS_PARTS = ("mimetype", "META-INF/manifest.xml", "content.xml")
# fastexcel refuses a sheet with an error as new as #SPILL!, so the copy holds errors as text.
_ERROR_TYPE = re.compile(rb"""( t=["'])e(["'][^<>]*>)""")


class Sheet(NamedTuple):
    name: str
    text: pl.DataFrame  # every cell, from the first row of the sheet on
    typed: pl.DataFrame  # which of them are numbers
    uncomputed: list[str]  # the places of formulas that were saved without a result

    def holds_numbers(self) -> bool:
        """Whether some column has several, as a table does and a page of notes does not."""
        return any(are_numbers(c.drop_nulls().head(HEAD_ROWS)).sum() > 1 for c in self.text)


def workbook_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None], notes: list[str]
) -> Iterator[Batch]:
    """The rows of a sheet below its header, as one batch."""
    import fastexcel

    try:
        sheet = _choose_sheet(source, dialect.sheet, notes)
    except (fastexcel.FastExcelError, ParseError, LookupError, *DAMAGE) as error:
        cause = str(error).partition("\n")[0].strip('"')
        raise ValueError(
            f"{source.name} is not a readable Excel workbook ({cause}). Save it again without a "
            "password, or as CSV."
        ) from error
    if places := sheet.uncomputed:
        notes.append(
            "Formulas have no saved result, and read as missing or 0 until the workbook is "
            f"recalculated and saved in a spreadsheet: {len(places)}, the first in {places[0]}."
        )

    lines = np.arange(1, len(sheet.text) + 1)
    cells = Batch(sheet.text, lines, replace(dialect, delimiter=None), sheet.typed)
    filled = np.flatnonzero(~cells.blank_rows() & (lines > (dialect.skip_rows or 0)))
    if not len(filled):
        return
    top = cells[filled[:HEAD_ROWS]]
    rows = zip(top.lines.tolist(), top.frame.fill_null("").rows(), strict=True)
    if layout := find_layout([Line(line, list(row)) for line, row in rows], dialect, notes):
        check_width(layout.n_numeric)
        names = dict(zip(sheet.text.columns, layout.names, strict=True))
        cells = replace(cells, frame=sheet.text.rename(names), typed=sheet.typed.rename(names))
        yield cells[layout.first_line - 1 : filled[-1] + 1]


def _choose_sheet(source: OpenFile, wanted: str | None, notes: list[str]) -> Sheet:
    """The sheet that is `wanted`, else the first visible one with a table of numbers."""
    import fastexcel

    with _usual_archive(source) as archive:
        parts = archive.namelist() if archive else []
        by_sheet = ods.read_metadata(source, archive) if archive and "content.xml" in parts else {}
        excel = archive if "xl/workbook.xml" in parts else None
        # Given the user's path, fastexcel would trust its extension.
        book = fastexcel.read_excel(str(archive.filename) if archive else source.path.read_bytes())
        if not (names := book.sheet_names):
            raise LookupError("it has no sheets")
        if wanted is not None and wanted not in names:
            raise ValueError(f"{source.name} has no sheet {wanted!r}, only {names}.")

        def load(name: str) -> Sheet:
            metadata = xlsx.read_metadata(source, excel, name) if excel else by_sheet.get(name)
            return _load(source, book, name, metadata)

        sheets = map(load, _visible(book, excel) if wanted is None else [wanted])
        first = next(sheets)
        chosen = next(filter(Sheet.holds_numbers, chain([first], sheets)), first)
    if wanted is None and len(names) > 1:
        notes.append(f"Read {chosen.name!r} of the sheets {names}; --sheet picks another.")
    return chosen


@contextmanager
def _usual_archive(source: OpenFile) -> Iterator[zipfile.ZipFile | None]:
    """A copy of a workbook, once its size is checked; None for .xls, which is not zipped.

    Its parts have their usual names, so that fastexcel and our parser find the same ones.
    """
    with source.path.open("rb") as file:
        if file.read(2) != b"PK":
            yield None
            return
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder, zipfile.ZipFile(source.path) as given:
        sheet_metadata.check_archive(source, given)
        with zipfile.ZipFile(_copy_parts(given, Path(folder))) as archive:
            yield archive


def _copy_parts(given: zipfile.ZipFile, folder: Path) -> Path:
    members = {part_key(name): name for name in given.namelist()}
    links: dict[str, bytes] = {}
    if "content.xml" in members:
        path = folder / "book.ods"
        parts = {name: members[key] for name in _ODS_PARTS if (key := part_key(name)) in members}
    elif "xl/workbook.bin" in members:
        path, parts = folder / "book.xlsb", {name: name for name in members.values()}
    else:
        path, (parts, links) = folder / "book.xlsx", xlsx.usual_parts(given)
    with zipfile.ZipFile(path, "w") as copy:
        for name, member in parts.items():
            with given.open(member) as old, copy.open(name, "w") as new:
                rest = b""
                while block := old.read(2**20):
                    block = rest + block
                    if "sheets/" in name and path.suffix == ".xlsx":
                        block = _ERROR_TYPE.sub(rb"\1str\2", block)
                    new.write(block[:-200])
                    rest = block[-200:]  # which may end within a tag
                new.write(rest)
        for name, content in links.items():
            copy.writestr(name, content)
    return path


def _visible(book: "ExcelReader", archive: zipfile.ZipFile | None) -> list[str]:
    # fastexcel tells only by loading a sheet, which for xlsx must wait for its size check.
    names = book.sheet_names
    if archive:
        return xlsx.visible_sheets(archive) or names
    return [name for name in names if book.load_sheet(name, n_rows=0).visible == "visible"] or names


def _load(
    source: OpenFile, book: "ExcelReader", name: str, metadata: SheetMetadata | None
) -> Sheet:
    load = partial(book.load_sheet, name, header_row=None, skip_rows=0)
    texts = load(dtypes="string")
    if metadata is None:
        # The size of the file stands in for a count of its cells.
        last = f"in row {texts.height} or column {texts.width}"
        area, size = texts.height * texts.width, source.path.stat().st_size
        sheet_metadata.check_sheet(source, name, last, area, size)
        metadata = SheetMetadata()
    # fastexcel gives a column one type, so a cell's own shows only in which types it can take:
    # numbers and booleans alone can be boolean. As text, a number is rounded.
    frames = texts.to_polars(), load(dtypes="float").to_polars(), load(dtypes="boolean").to_polars()
    columns, masks = [], []
    # Which empty columns on the left it drops is for fastexcel to say. It keeps every row.
    positions = [column.absolute_index for column in texts.selected_columns]
    for position, text, number, boolean in zip(positions, *frames, strict=True):
        typed = boolean.is_not_null() & ~text.is_in(["true", "false"]).fill_null(False)
        text = number.cast(pl.String).str.strip_suffix(".0").zip_with(typed, text)
        text = _without_filler(text)
        if shown := metadata.shown.get(position):
            text = text.scatter(list(shown), list(shown.values()))
        columns.append(text.alias(str(position)))
        masks.append(typed.alias(str(position)))
    return Sheet(name, pl.DataFrame(columns), pl.DataFrame(masks), metadata.uncomputed)


def _without_filler(text: pl.Series) -> pl.Series:
    """fastexcel gives a date the time 00:00:00, and a time a date in 1899."""
    dated = text.str.contains(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$").fill_null(False)
    for filler in ("^1899-12-31 ", " 00:00:00$"):
        if dated.any() and text.filter(dated).str.contains(filler).all():
            return text.str.replace(filler, "").zip_with(dated, text)
    return text
