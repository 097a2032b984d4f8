"""The one parser of a column of numbers as people write them, in a file or in a frame.

It needs polars, so the rest of the core imports it only on meeting text.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from vbmix.core.columns import text as spelling
from vbmix.core.columns.text import NO_LIMITS, CellError, Limits

SAMPLE_CELLS = 1000
_THREADED_CELLS = 100_000


class Parsed(NamedTuple):
    """A column of text, read under one decimal mark."""

    plain: pl.Series  # the same digits with a decimal point and nothing else; null if no number
    values: pl.Series  # as floats
    unparsed: np.ndarray  # the rows that are neither a number nor missing
    unusual: pl.Series  # the distinct cells that are gaps, or numbers with more than digits
    ends: tuple[np.ndarray, np.ndarray] | None = None  # if some cell is censored; NaN is no bound


def read_numbers(
    cells: pl.Series,
    mark: str,
    codes: Sequence[str] = (),
    typed: pl.Series | None = None,
    limits: Limits = NO_LIMITS,
) -> tuple[Parsed, list[str]]:
    """`parse`, and remarks on what it passed over. Raises `CellError` for any other word.

    A censored cell has no value, but `ends`. One such as ND takes its end from the `limits`.
    """
    parsed = parse(cells, mark, codes, typed)
    if len(parsed.unparsed):
        parsed = _with_ends(parsed, cells, mark, typed, limits)
    if len(parsed.unparsed):
        cell = cells[row := int(parsed.unparsed[0])].strip()
        fault = "is not a number. Mend it, name it in {missing} if it is a gap"
        if spelling.lacks_limit(cell):
            side = "below" if re.match(spelling.UNDER_LIMIT, cell) else "above"
            fault = (
                f"is beyond a detection limit that it does not state. Give that with {{{side}}}, "
                "name the mark in {missing} if it means that nothing was measured"
            )
        elif re.match(spelling.BOUND, cell) and not spelling.looks_numeric(cell):
            fault = "is no interval of numbers like the others, with the lower end first. Mend it"
        elif spelling.looks_numeric(cell):
            fault = "has a per cent sign that other cells lack"
            fault = fault if cell.endswith("%") else f"does not fit the decimal mark {mark!r}"
            fault += ". Write the column in one way"
        raise CellError(cells.name, row, fault + ", {or_leave_it}")
    if not len(parsed.unusual):
        return parsed, []
    unusual = parsed.unusual.filter(~parsed.unusual.is_in(codes))
    if len(signs := signs_in(unusual)) > 1:
        fault = f"is in a column that mixes the currencies {' '.join(signs)}. Convert them to one"
        row = cells.str.contains(signs[1], literal=True).arg_true()[0]
        raise CellError(cells.name, row, fault + ", {or_leave_it}")
    remarks = [f"the numbers are read without their {sign} sign." for sign in signs]
    if unusual.str.contains(spelling.BRACKETED).any():
        remarks.append("a number in brackets is read as negative.")
    if unusual.str.contains(spelling.SHEET_ERROR).any():
        remarks.append("cells with an error such as #DIV/0! count as missing.")
    if unusual.str.to_lowercase().eq("none").any():
        remarks.append("'None' is read as missing. If it means zero, write 0.")
    for code in filter(parsed.unusual.to_list().__contains__, codes):
        # ND can also stand for "no data".
        if spelling.looks_censored(code) and code.lower().replace(".", "") != "nd":
            remarks.append(
                f"{code!r} is read as missing, but it is a bound: its fills will ignore the limit, "
                "and be biased. To read it as an interval, do not name it as missing."
            )
    return parsed, remarks


def _with_ends(
    parsed: Parsed, cells: pl.Series, mark: str, typed: pl.Series | None, limits: Limits
) -> Parsed:
    """`parsed`, less those of its unparsed cells that are censored."""
    rows, text = parsed.unparsed, cells.gather(parsed.unparsed).str.strip_chars()
    # The other cells are read again beside each end, so that 5% cannot stand beside 0.12.
    numbers = blanked(cells, parsed.values.fill_nan(None).is_null())
    read = np.zeros(len(rows), bool)
    ends, unfit = [], read.copy()
    marks = (spelling.OVER_LIMIT, spelling.UNDER_LIMIT)
    for end, pattern, limit in zip(_ends(text, mark), marks, limits[::-1], strict=True):
        found = parse(numbers.clone().scatter(rows, end), mark, (), typed)
        values = found.values.fill_null(np.nan).to_numpy(writable=True)
        stated = np.where(np.isinf(values[rows]), np.nan, values[rows])
        unstated = text.str.contains(pattern).to_numpy()
        values[rows] = np.where(unstated, np.broadcast_to(limit, len(cells))[rows], stated)
        read |= end.is_not_null().to_numpy() | ~np.isnan(values[rows])
        unfit |= np.isin(rows, found.unparsed)
        ends.append(values)
    unfit |= ends[0][rows] > ends[1][rows]
    if mark == ",":
        pointed = text.str.replace_all(r"(\d)\.(\d)", "${1}${2}").str.replace_all(r",(\d)", ".${1}")
        text = pointed if typed is None else text.zip_with(typed.gather(rows), pointed)
    plain = parsed.plain.clone().scatter(rows, text)
    return parsed._replace(plain=plain, unparsed=rows[unfit | ~read], ends=(ends[0], ends[1]))


def _ends(text: pl.Series, mark: str) -> tuple[pl.Series, pl.Series]:
    """The lower and upper ends that trimmed cells spell, as text. (1,5) is a negative number."""
    find, between = blanked(text, are_numbers(text)).str.extract, spelling.BETWEEN[mark]
    lower = find(spelling.AT_LEAST).fill_null(find(spelling.AT_LEAST, 2)).fill_null(find(between))
    return lower, find(spelling.AT_MOST).fill_null(find(between, 2))


def _numbers_in(text: pl.Series) -> pl.Series:
    """Trimmed cells with a number of its own in the place of each bound, to show its marks."""
    if not text.str.contains(spelling.BOUND).any():
        return text
    lower, upper = _ends(text, ",")
    return upper.zip_with(upper.str.contains("[.,]") | lower.is_null(), lower).fill_null(text)


def settle_marks(
    texts: Mapping[str, pl.Series],
    marks: dict[str, str],
    delimiter: str | None,
    stored: Mapping[str, str | None] | None = None,
) -> Iterator[tuple[str, str]]:
    """Add to `marks` each column's decimal mark: as it shows, or as the others show.

    Where the cells fit both marks, the one that a model has `stored` comes before the others'.
    Yields the name of each column whose mark is a guess, with a remark.
    """
    doubtful = {}
    for name, text in texts.items():
        mark = marks.get(name) or shown_mark(_numbers_in(sample_of(text)))
        if not mark and len(rows := text.str.contains("[.,]").arg_true()):
            pointed = _numbers_in(text.gather(rows).str.strip_chars())
            rows = rows.filter(are_numbers(pointed) & pointed.str.contains("[.,]"))
            if len(rows) and not (mark := shown_mark(pointed)):
                doubtful[name] = rows[0]
        if mark:
            marks[name] = mark
    shown, stored = set(marks.values()), stored or {}
    # A table that shows another mark than the model's was written anew, as our own output is.
    rewritten = {stored.get(name) for name, mark in marks.items() if stored.get(name) != mark}
    for name, row in doubtful.items():  # whose cells, such as 1.234, fit both marks
        own = "." if "." in texts[name][row] else ","
        # Whoever writes three decimals writes 987.000, so a bare 987 speaks for thousands.
        bare = texts[name].str.contains(r"^\s*-?[1-9][0-9]{0,2}\s*$").any()
        usual = own == "." and delimiter == ","
        why = ", as the other columns suggest" * bool(shown)
        if (kept := stored.get(name)) and kept not in rewritten:
            marks[name], why = kept, ", as in the model's own table"
        elif usual and shown != {","}:
            marks[name] = "."
            if shown or not bare:
                continue
        elif len(shown) == 1 and not usual:
            (marks[name],) = shown
        elif own == "." and not shown and delimiter != ";" and not bare:
            marks[name] = "."
        else:
            fault = "is ambiguous: the mark may separate decimals or thousands. Say which marks "
            raise CellError(name, row, fault + "decimals with {decimal}")
        role = "decimals" if marks[name] == own else "thousands"
        yield name, f"a {'point' if own == '.' else 'comma'} is taken to separate {role}{why}"


def marked(cells: pl.Series, floats: pl.Series | None, code: str) -> pl.Series:
    """Which cells hold a user's code for a gap, as text or as a number: -999 is also -999.0."""
    text = None
    if cells.dtype == pl.Float32:
        floats = cells.cast(pl.Float64)
    elif floats is None or not cells.dtype.is_numeric():
        text = cells.cast(pl.String).str.strip_chars()
        floats = text.cast(pl.Float64, strict=False) if floats is None else floats
    number = pl.Series([code.replace(",", ".")]).cast(pl.Float64, strict=False)
    # -99.9 is -99.900002 if it was ever a float32. But 1e8 is 99999999 only in a column of those.
    single = number.cast(pl.Float32).cast(pl.Float64)
    number.append(single if cells.dtype == pl.Float32 else single.filter(single != single.floor()))
    found = floats.is_in(number.drop_nulls().implode()).fill_null(False)
    return found if text is None else found | text.eq_missing(code)


def observed(cells: pl.Series, codes: Sequence[str] = ()) -> pl.Series:
    """Text trimmed, and null where it marks a gap."""
    text = cells.str.strip_chars()
    gaps = text.str.to_lowercase().is_in(spelling.GAPS) | text.is_in([*codes, ""])
    return blanked(text, gaps | text.str.contains(spelling.SHEET_ERROR))


def blanked(cells: pl.Series, where: pl.Series) -> pl.Series:
    """The cells with null `where`."""
    null = pl.Series([None], dtype=cells.dtype)
    return cells.zip_with(~where.fill_null(False), null) if where.any() else cells


def sample_of(cells: pl.Series, codes: Sequence[str] = ()) -> pl.Series:
    """Enough observed cells to judge a column of text by, evenly spaced."""
    step = len(cells) // SAMPLE_CELLS + 1
    sample = observed(cells.gather_every(step), codes).drop_nulls()
    if step > 1 and len(sample) < SAMPLE_CELLS / 10:
        sample = observed(cells.drop_nulls(), codes).drop_nulls()
    return sample


def are_numbers(text: pl.Series) -> pl.Series:
    """Which trimmed cells are numbers under either decimal mark."""
    return _unsigned(text).str.contains(spelling.ANY_NUMBER.pattern)


def signs_in(text: pl.Series) -> list[str]:
    """The currency and per cent signs among the cells."""
    return sorted(text.str.extract(f"([{spelling.CURRENCIES}%])").drop_nulls().unique())


def shown_mark(cells: pl.Series) -> str | None:
    """The decimal mark under which more cells are numbers. 12 and 1,234 show none."""
    text = _unsigned(cells.str.strip_chars())
    points, commas = (text.str.contains(spelling.NUMBER_WITH[mark]).sum() for mark in ".,")
    return None if points == commas else "." if points > commas else ","


def parse(
    cells: pl.Series, mark: str, codes: Sequence[str] = (), typed: pl.Series | None = None
) -> Parsed:
    """Read a column. Cells that a workbook has `typed` as numbers ignore the mark."""
    plain = cells
    if mark == ",":
        pointless = blanked(cells, cells.str.contains(".", literal=True))
        plain = pointless.str.replace(",", ".", literal=True)
        plain = plain if typed is None else cells.zip_with(typed, plain)
    values = _as_floats(plain)
    if values.null_count() == cells.null_count() and not values.is_nan().any():
        return Parsed(plain, values, np.empty(0, int), cells.clear())

    # A cast is many times faster than a pattern, so only the cells that it fails on meet one.
    failed = values.is_nan().fill_null(True)
    spellings = cells.filter(failed).drop_nulls().unique().str.strip_chars()
    if len(spellings) < 20 and all(spelling.is_missing(cell, codes) for cell in spellings):
        return Parsed(blanked(plain, failed), values, np.empty(0, int), spellings)
    rows = failed.arg_true()
    text = observed(cells.gather(rows), codes)
    digits = _unsigned(text)
    fits = digits.str.contains(spelling.NUMBER_WITH[mark])
    percent = text.str.contains("%", literal=True) & fits
    if percent.sum() < int(fits.sum()) + int((~failed).sum()):
        fits &= ~percent  # 12% beside 0.12 must not become 12 beside 0.12
    separators = f"[{',' if mark == '.' else '.'}{spelling.SPACES}]"
    digits = blanked(digits, ~fits).str.replace_all(separators, "").str.replace(",", ".")
    return Parsed(
        plain.clone().scatter(rows, digits),
        values.scatter(rows, digits.cast(pl.Float64)),
        rows.filter(~fits).to_numpy(),
        spellings,
    )


def _as_floats(text: pl.Series) -> pl.Series:
    """On every core for a long column. Chunks stay aligned with the text, which spares a copy."""
    cast = partial(pl.Series.cast, dtype=pl.Float64, strict=False)
    if len(text) < _THREADED_CELLS:
        return cast(text)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return pl.concat(pool.map(cast, text.get_chunks()), rechunk=False)


def _unsigned(text: pl.Series) -> pl.Series:
    text = text.str.replace("−", "-", literal=True)
    if text.str.ends_with(")").any():
        text = text.str.replace(spelling.BRACKETED, "-${1}${2}")
    return text.str.replace(spelling.SIGNS, "${1}")
