"""Judge whether the first row of a table names its columns, even if the names are numbers."""

import re
from collections.abc import Sequence

import numpy as np

from vbmix.io.numbers import is_missing, looks_numeric


def is_header(
    first: list[str], below: Sequence[list[str]], codes: Sequence[str], notes: list[str]
) -> bool:
    """Judged by the columns that hold numbers. Raises if the row could be names or data."""
    numeric = [at for at in range(len(first)) if _holds_numbers(below[:50], at, codes)]
    filled = [at for at in numeric if first[at].strip()]
    numbers = [at for at in filled if looks_numeric(first[at]) and first[at] not in codes]
    gaps = [at for at in filled if is_gap(first[at], codes)]
    n_words = len(filled) - len(gaps) - len(numbers)
    if n_words > len(numbers) or (not numeric and not all(map(looks_numeric, first))):
        return True

    named: bool | None = False if filled or not numeric else None
    if numbers:
        table = np.array([[_value(row[at]) for at in numbers] for row in [first, *below[:50]]])
        labels = (at for at in range(len(first)) if at not in numeric)
        odd = any(_is_odd_one_out(first[at], [row[at] for row in below[:50]]) for at in labels)
        named = _are_names(table[0], table[1:], hinted=n_words > 0 or odd or first == ["", "0"])
    if named is None:
        raise ValueError(
            f"The first row ({', '.join(first[:6])}) could be names or data. "
            "Say which with --header or --no-header."
        )
    notes.append(
        "Took the first row for names, though they are numbers; --no-header overrides this."
        if named
        else "Found no header; --header overrides this."
    )
    return named


def is_gap(cell: str, codes: Sequence[str]) -> bool:
    """As `is_missing`, for a cell that may be a name: Na is sodium."""
    return is_missing(cell, codes) and cell.strip() != "Na"


def _holds_numbers(rows: Sequence[list[str]], position: int, codes: Sequence[str]) -> bool:
    cells = [row[position] for row in rows if not is_missing(row[position], codes)]
    return sum(map(looks_numeric, cells)) > len(cells) / 2


def _is_odd_one_out(label: str, below: Sequence[str]) -> bool:
    """Whether a word stands above labels that all have digits, as "sample" does above S1, S2."""
    numbered = [bool(re.search("[0-9]", cell)) for cell in (label, *below)]
    return len(below) > 2 and bool(label.strip()) and not numbered[0] and all(numbered[1:])


def _value(cell: str) -> float:
    """Roughly, since the decimal mark is not known yet: the last mark is taken for it."""
    digits = re.sub(r"[^0-9eE.,+-]|[.,](?=.*[.,])", "", cell.replace("−", "-"))
    return (
        float(np.clip(float(digits.replace(",", ".")), -1e150, 1e150))
        if looks_numeric(cell)
        else np.nan
    )


def _are_names(top: np.ndarray, below: np.ndarray, *, hinted: bool) -> bool | None:
    """Numbers are names if they form a series and differ from those below. One of the two leaves
    it open, as None. `hinted` says that something else in the row points to names."""
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    outside = np.maximum(low - top, top - high) > high - low
    far = np.mean(outside) > 0.5 if len(below) > 1 else False
    rounder = _are_whole(top) and not _are_whole(below)
    alike = np.mean([_is_series(row) for row in below]) >= 0.5
    counting = np.array_equal(top - top[0], np.arange(len(top))) and top[0] in (0, 1)

    if (_is_series(top) or (counting and (len(top) > 1 or hinted))) and not alike:
        if (
            hinted
            or (counting and rounder)
            or (far and not counting)
            or (rounder and _are_years(top))
        ):
            return True
        return None if counting or _are_years(top) or rounder or len(top) > 3 else False
    ordered = len(top) > 2 and abs(np.sign(np.diff(top)).sum()) == len(top) - 1
    all_far = (len(top) > 1 or _are_years(top)) and len(below) > 3 and outside.all()
    return None if hinted or all_far or (ordered and (far or rounder)) else False


def _is_series(values: np.ndarray) -> bool:
    """Whether values go in even steps, or are years in order."""
    steps = np.diff(values)
    if not len(steps) or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    return _are_years(values) or (len(steps) > 1 and np.allclose(steps, steps[0], 0.02, 0))


def _are_years(values: np.ndarray) -> bool:
    return _are_whole(values) and bool(np.all((values >= 1800) & (values <= 2100)))


def _are_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1 > 0)
