import datetime
import io
import zipfile

import numpy as np
import pytest
import xlsxwriter

from vbmix.io import read_table
from vbmix.io.formats import sheet_metadata

ROWS = [["a", "b"], [1.234, 20.5], [2.345, 18], [4, 31.25], [3.111, 7]]


def workbook(*sheets, edit=lambda book, sheet: None, corner=(0, 0)):
    """The bytes of a workbook with these lists of rows. `edit` gets the first sheet."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
        sheet.activate()
        edit(book, book.worksheets()[0])
    return buffer.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_typed_number_keeps_its_value_beside_decimal_commas(read, decimal):
    rows = [["a", "b"], [1.234, "7,5"], [2.345, 1.125], [4, "6,25"]]
    table = read(workbook(rows), decimal=decimal)
    assert table.values.tolist() == [[1.234, 7.5], [2.345, 1.125], [4, 6.25]]


def test_cells_that_are_set_aside_come_back_as_shown(read):
    shown = {
        "00000": (731, "00731"),
        "hh:mm": (datetime.time(9, 5), "09:05"),
        "[h]:mm": (1.5, "36:00"),
        "yyyy-mm-dd": (datetime.date(2023, 7, 9), "2023-07-09"),
    }

    def edit(book, sheet):
        for column, (code, (value, _)) in enumerate(shown.items(), start=4):
            sheet.write(2, column, code)
            sheet.write_column(3, column, [value] * 4, book.add_format({"num_format": code}))

    table = read(workbook(ROWS, edit=edit, corner=(2, 2)))
    assert table.values.tolist() == ROWS[1:]
    assert table.frame.row(0)[2:] == tuple(text for _, text in shown.values())


def test_the_first_visible_sheet_with_numbers_is_read(read):
    old = [["x"], [5.5], [1.5]]
    content = workbook(old, [["Read me"], ["Version", 2]], ROWS, edit=lambda _, sheet: sheet.hide())
    table = read(content)
    assert table.values.tolist() == ROWS[1:] and "'Sheet3' of the sheets" in table.notes[0]
    assert read(content, sheet="Sheet1").columns == ("x",)
    with pytest.raises(ValueError, match="--sheet"):
        read(content, columns=["x"])


def test_formulas_without_a_result_and_errors_get_a_note(read):
    def edit(_, sheet):
        sheet.write_formula("A3", "=1+1", None, "")
        sheet.write_formula("B4", "=1/0", None, "#DIV/0!")

    table = read(workbook(ROWS, edit=edit))
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0], [2, 1]]
    assert table.notes[0].endswith("A3.") and "In 'b', cells with an error" in table.notes[1]


def test_an_unlabelled_sum_is_skipped(read):
    table = read(workbook([*ROWS, [], np.sum(ROWS[1:], axis=0)]))
    assert table.values.tolist() == ROWS[1:] and "line 7 as totals" in table.notes[0]


def test_a_far_cell_is_refused_by_name_but_a_far_format_is_harmless(read):
    with pytest.raises(ValueError, match="Cell J900000"):
        read(workbook(ROWS, edit=lambda _, sheet: sheet.write("J900000", "x")))

    def embolden(book, sheet):
        sheet.write_blank("J900000", None, book.add_format({"bold": True}))

    assert read(workbook(ROWS, edit=embolden)).values.tolist() == ROWS[1:]


def test_a_workbook_that_expands_too_far_is_refused(read, monkeypatch):
    buffer = io.BytesIO(workbook(ROWS))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(17 * 2**20))
    with pytest.raises(ValueError, match="expands to 17 MiB"):
        read(buffer.getvalue())
    monkeypatch.setattr(sheet_metadata, "MAX_SHEET_CELLS", 9)
    with pytest.raises(ValueError, match="limit of 9 cells"):
        read(workbook(ROWS))


def opendocument(*sheets, below=""):
    """The bytes of an .ods file, whose first sheet is hidden if there are several."""

    def cell(value):
        if isinstance(value, tuple):  # its type and value, and the text that it shows
            text = f"<text:p>{value[1]}</text:p>"
            return f'<table:table-cell office:value-type="{value[0]}">{text}</table:table-cell>'
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}">{text}</table:table-cell>'

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "style")
    )
    hidden = '<style:style style:name="s1"><style:table-properties table:display="false"/>'
    content = f"<office:document-content {spaces}>{hidden}</style:style>"
    for number, rows in zip(reversed(range(len(sheets))), sheets, strict=True):
        content += f'<table:table table:name="t{number}" table:style-name="s{number}">'
        for row in rows:
            content += f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        # Spreadsheets pad a sheet to its full height.
        content += '<table:table-row table:number-rows-repeated="900000"><table:table-cell/>'
        content += "</table:table-row>"
        content += below and f"<table:table-row>{cell(below) * 3}</table:table-row>"
        content += "</table:table>"
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content + "</office:document-content>")
    return buffer.getvalue()


def test_an_opendocument_file_keeps_its_times_and_codes_as_shown(read):
    shown = ('time" office:time-value="PT09H05M00S', "09:05"), ('float" office:value="731', "00731")
    table = read(opendocument([["a", "b", "at", "area"], *([*row, *shown] for row in ROWS[1:])]))
    assert table.values.tolist() == ROWS[1:] and table.frame.row(3)[2:] == ("09:05", "00731")


def test_an_opendocument_file_has_the_same_rules_for_hidden_sheets_and_far_cells(read):
    assert read(opendocument([["x"], [5.5], [1.5]], ROWS)).values.tolist() == ROWS[1:]
    with pytest.raises(ValueError, match=r"Cell 3 of row 900006 .* far from"):
        read(opendocument(ROWS, below="x"))


def rewritten(content, rename=lambda name: name, edit=lambda text: text):
    """A zipped workbook with other names for its parts, or other text in them."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(rename(name), edit(old.read(name).decode()))
    return buffer.getvalue()


def coded_workbook(corner=(0, 0)):
    """ROWS with an error in place of 18, after a column of codes and before one of dates."""

    def edit(book, sheet):
        top, left = corner
        for at, name, code in ((left, "zip", "00000"), (left + 3, "day", "yyyy-mm-dd")):
            sheet.write(top, at, name)
            style = book.add_format({"num_format": code})
            sheet.write_column(top + 1, at, [731, 9, 45000, 12], style)
        sheet.write_formula(top + 2, left + 2, "=1/0", None, "#DIV/0!")

    return workbook(ROWS, edit=edit, corner=(corner[0], corner[1] + 1))


def check_coded(table):
    assert table.frame["zip"].to_list() == ["00731", "00009", "45000", "00012"]
    assert table.frame["day"][2] == "2023-03-15"
    np.testing.assert_array_equal(table.values, [ROWS[1], [2.345, np.nan], *ROWS[3:]])
    assert "In 'b', cells with an error" in table.notes[-1]


@pytest.mark.parametrize("corner", [(1, 1), (4, 3)])
@pytest.mark.parametrize(
    "cell",
    [
        '<c r="A1" t="inlineStr"/>',
        '<c r="A1" t="inlineStr"><is><t/></is></c>',
        '<c r="A1" t="str"><f>""</f></c>',
        '<c r="A1"><is><t>Title</t></is></c>',
    ],
)
def test_formats_and_errors_stay_in_place_beside_an_empty_cell(read, cell, corner):
    row = f'<sheetData><row r="1">{cell}</row>'
    content = coded_workbook(corner)
    check_coded(read(rewritten(content, edit=lambda text: text.replace("<sheetData>", row))))


@pytest.mark.parametrize("margin", ["", ("void", "")])
@pytest.mark.parametrize("n_above", [1, 3])
def test_an_opendocument_files_codes_stay_in_place_beside_empty_cells(read, margin, n_above):
    codes = ["zip", *((f'float" office:value="{n}', f"{n:05}") for n in (731, 9, 450, 12))]
    content = opendocument([[margin, code, *row] for code, row in zip(codes, ROWS, strict=True)])
    above = f'"s0"><table:table-row table:number-rows-repeated="{n_above}"><table:table-cell/>'
    above += "</table:table-row>"
    table = read(rewritten(content, edit=lambda text: text.replace('"s0">', above)))
    assert table.frame["zip"].to_list() == ["00731", "00009", "00450", "00012"]
    assert table.values.tolist() == ROWS[1:]


def test_a_far_cell_of_text_is_refused_though_it_declares_no_type(read):
    far = '<row r="900000"><c r="J900000"><is><t>x</t></is></c></row></sheetData>'
    with pytest.raises(ValueError, match="Cell J900000"):
        read(rewritten(workbook(ROWS), edit=lambda text: text.replace("</sheetData>", far)))


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: name.replace("sharedStrings", "SharedStrings"),
        lambda name: name.replace("styles", "Styles"),
        lambda name: name.replace("/", "\\"),
        lambda name: "/" + name,
        str.upper,
    ],
)
def test_parts_are_found_however_they_are_spelled(read, rename):
    check_coded(read(rewritten(coded_workbook(), rename)))
    assert read(rewritten(opendocument(ROWS), rename)).values.tolist() == ROWS[1:]


@pytest.mark.parametrize(
    ("usual", "name", "link"),
    [
        ("sharedStrings.xml", "text/strings.xml", "text/strings.xml"),
        ("styles.xml", "styles2.xml", "/xl/styles2.xml"),
        ("workbook.xml", "book.xml", "book.xml"),
        ("xl/", "book/", "book/"),
        ("worksheets/sheet1.xml", "my data.xml", "../xl/my%20data.xml"),
    ],
)
def test_parts_are_found_where_the_links_lead(read, usual, name, link):
    content = rewritten(
        coded_workbook(), lambda n: n.replace(usual, name), lambda t: t.replace(usual, link)
    )
    check_coded(read(content))


@pytest.mark.parametrize(("part", "cause"), [("sheet1", "'Sheet1'"), ("sharedStrings", "cell A1")])
def test_a_missing_part_is_named(read, part, cause):
    with pytest.raises(ValueError, match=rf"not a readable Excel workbook.*{cause}"):
        read(rewritten(workbook(ROWS), lambda name: name.replace(part, "lost")))


@pytest.mark.parametrize("name", ["t.xls", "t.xlsx", "t.ods"])
def test_a_workbook_is_read_whatever_its_extension(tmp_path, name):
    for content in (workbook(ROWS), opendocument(ROWS)):
        (tmp_path / name).write_bytes(content)
        assert read_table(tmp_path / name).values.tolist() == ROWS[1:]


def test_a_chart_sheet_is_passed_over(read):
    def edit(book, _):
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Sheet1!$A$2:$A$5"})
        book.add_chartsheet().set_chart(chart)

    assert read(workbook(ROWS, edit=edit)).values.tolist() == ROWS[1:]


def test_a_file_without_sheets_is_refused(read):
    content = rewritten(workbook(ROWS), edit=lambda text: text.replace("<sheet ", "<page "))
    with pytest.raises(ValueError, match="it has no sheets"):
        read(content)


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#FIELD!", "#GETTING_DATA", "#N/A"])
def test_a_newer_error_is_a_gap_as_the_older_ones_are(read, error):
    def edit(_, sheet):
        sheet.write_formula("B4", "=1/0", None, "#DIV/0!")

    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(ROWS, edit=edit))) as old:  # noqa: SIM117
        with zipfile.ZipFile(buffer, "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"#DIV/0!", error.encode()))
    table = read(buffer.getvalue())
    assert np.argwhere(np.isnan(table.values)).tolist() == [[2, 1]]
    assert error == "#N/A" or "In 'b', cells with an error" in table.notes[0]
    assert read(buffer.getvalue(), ignore=["b"]).frame["b"][2] == error
