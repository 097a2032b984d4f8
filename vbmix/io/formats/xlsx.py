"""Look through an xlsx file for what fastexcel does not tell: sizes, formats and formulas."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import cache
from xml.etree.ElementTree import Element, iterparse, tostring

from vbmix.io.formats.open import OpenFile, part_key
from vbmix.io.formats.sheet_metadata import SheetMetadata, check_sheet

_BUILT_IN = {"18": "h:mm", "19": "h:mm:ss", "20": "h:mm", "21": "h:mm:ss", "46": "[h]:mm:ss"}
_RELATIONSHIPS = "http://schemas.openxmlformats.org/package/2006/relationships"
_TYPES = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def usual_parts(archive: zipfile.ZipFile) -> tuple[dict[str, str], dict[str, bytes]]:
    """By its usual name, the member that holds each part that is read; and new links to them."""
    members = {part_key(name): name for name in archive.namelist()}

    def links(owner: str) -> Iterator[tuple[str, str, str]]:
        folder, name = posixpath.split("/" + owner)
        listing = members.get(part_key(f"{folder}/_rels/{name}.rels"), "")
        for link in _elements(archive, listing, "Relationship"):
            target = posixpath.join(folder, link.attrib["Target"].replace("\\", "/"))
            yield link.attrib["Id"], posixpath.basename(link.get("Type", "")), part_key(target)

    book = next((key for _, kind, key in links("") if kind == "officeDocument"), "xl/workbook.xml")
    keys = {"workbook.xml": book}
    keys |= {name: part_key(f"xl/{name}") for name in ("sharedStrings.xml", "styles.xml")}
    sheets = []
    numbers: dict[str, int] = {}  # so that a part is not copied for every link to it
    for label, kind, key in links(book):
        if kind in ("sharedStrings", "styles") and key in members:
            keys[f"{kind}.xml"] = key
        elif kind.endswith("sheet"):
            name = f"{kind}s/sheet{numbers.setdefault(key, len(numbers) + 1)}.xml"
            keys[name] = key
            sheets.append((label, kind, name))
    parts = {f"xl/{name}": members[key] for name, key in keys.items() if key in members}
    return parts, {
        "_rels/.rels": _listing([("rId1", "officeDocument", "xl/workbook.xml")]),
        "xl/_rels/workbook.xml.rels": _listing(sheets),
    }


def _listing(links: list[tuple[str, str, str]]) -> bytes:
    root = Element("Relationships", xmlns=_RELATIONSHIPS)
    for label, kind, target in links:
        root.append(Element("Relationship", Id=label, Type=f"{_TYPES}/{kind}", Target=target))
    return tostring(root)


def visible_sheets(archive: zipfile.ZipFile) -> list[str]:
    sheets = _elements(archive, "xl/workbook.xml", "sheet")
    return [sheet.attrib["name"] for sheet in sheets if sheet.get("state", "visible") == "visible"]


def read_metadata(source: OpenFile, archive: zipfile.ZipFile, name: str) -> SheetMetadata:
    """Go through the cells of a sheet, and refuse it if they would not fit in memory."""
    formats = _formats(archive)
    lengths = [len("".join(s.itertext())) for s in _elements(archive, "xl/sharedStrings.xml", "si")]
    metadata, formulas, all_zero = SheetMetadata(), [], True
    n_cells = n_characters = right = bottom = 0
    left = 2**14
    for row, column, cell in _cells(archive, _sheet_part(archive, name)):
        kind, namespace = cell.get("t", "n"), cell.tag[:-1]
        value = cell.findtext(namespace + "v")
        place = cell.get("r") or f"row {row + 1}"
        if cell.find(namespace + "f") is not None:
            formulas.append(place)
            all_zero &= value == "0"
            if value is None or (not value and kind != "str"):
                metadata.uncomputed.append(place)
        if not value and kind != "str" and cell.find(namespace + "is") is None:
            continue
        n_cells, left, right = n_cells + 1, min(left, column), max(right, column)
        bottom = max(bottom, row)
        if kind == "s":
            if int(value or 0) >= len(lengths):
                raise LookupError(f"the text of cell {place} is not in sharedStrings.xml")
            n_characters += lengths[int(value or 0)]
        check_sheet(source, name, place, (bottom + 1) * (right + 1 - left), n_cells, n_characters)
        if kind in ("e", "str") and value and value[0] == "#":
            metadata.shown.setdefault(column, {})[row] = value
        code = formats.get(cell.get("s", "")) if kind == "n" else None
        if code and (shown := _as_shown(float(value or 0), code)):
            metadata.shown.setdefault(column, {})[row] = shown
    if all_zero and len(formulas) > 1:
        metadata.uncomputed = formulas  # some libraries save 0 for every result
    return metadata


def _elements(archive: zipfile.ZipFile, part: str, tag: str) -> Iterator[Element]:
    """Each element of a part with this tag, which is emptied after use to keep memory level."""
    if part not in archive.namelist():
        return
    with archive.open(part) as file:
        for _, element in iterparse(file):
            if element.tag.endswith("}" + tag) or element.tag == tag:
                yield element
                element.clear()


def _sheet_part(archive: zipfile.ZipFile, name: str) -> str:
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    for sheet in _elements(archive, "xl/workbook.xml", "sheet"):
        for key, value in sheet.items():
            named = sheet.get("name") == name and key.endswith("}id")
            if named and (part := f"xl/{targets.get(value)}") in archive.namelist():
                return part
    raise LookupError(f"the cells of sheet {name!r} are missing")


def _cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[int, int, Element]]:
    row = -1
    for element in _elements(archive, part, "row"):
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            if place := cell.get("r"):
                letters = place.rstrip("0123456789")
                row, column = int(place[len(letters) :]) - 1, _column_of(letters)
            else:
                column += 1
            yield row, column, cell


@cache
def _column_of(letters: str) -> int:
    return sum(26**at * (ord(c) - 64) for at, c in enumerate(reversed(letters.upper()))) - 1


def _formats(archive: zipfile.ZipFile) -> dict[str, str]:
    """By style, the number formats that show a code with leading zeros, a time or a duration."""
    custom = _elements(archive, "xl/styles.xml", "numFmt")
    codes = _BUILT_IN | {e.get("numFmtId", ""): e.get("formatCode", "") for e in custom}
    formats = {}
    for styles in _elements(archive, "xl/styles.xml", "cellXfs"):
        for position, style in enumerate(styles):
            code = codes.get(style.get("numFmtId", ""), "").partition(";")[0]
            code = re.sub(r"\[\$.*?\]|\\|AM/PM", "", code).strip().lower()
            if re.fullmatch(r"0[0 -]*0|\[?h+\]?:mm(:ss)?", code):
                formats[str(position)] = code
    return formats


def _as_shown(value: float, code: str) -> str | None:
    if not 0 <= value < 1e15:
        return None
    if code.startswith("0"):
        digits = iter(f"{value:0{code.count('0')}.0f}")
        written = "".join(next(digits) if mark == "0" else mark for mark in code) + "".join(digits)
        return written if value.is_integer() else None
    if value >= 1 and not code.startswith("["):
        return None  # a date too, which fastexcel spells
    minutes, seconds = divmod(round(value * 86400), 60)
    clock = f"{minutes // 60:0{code.count('h')}}:{minutes % 60:02}"
    return f"{clock}:{seconds:02}" if seconds or code.endswith("ss") else clock
