"""Whole numbers that may be no amounts: codes for "refused", and ids. They stay modelled."""

import re
import warnings

import numpy as np

from vbmix.core.columns.dataframes import RawColumn
from vbmix.core.columns.text import ID_NAME, name_words

_REFUSAL = re.compile(r"[789]|-[1-9]|-?(66|77|88|9[5-9]|777|888|99[5-9])")
_LEAST_CELLS, _LONGEST_SCALE = 20, 10


def refusal_codes(values: np.ndarray) -> list[int]:
    """The codes beside the scale of a questionnaire's item, such as 8 and 9 beside 1 to 5."""
    if np.any(np.modf(values[:100])[0] > 0):  # which spares most columns a sort
        return []
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if counts.sum() < _LEAST_CELLS or len(levels) > 2 * _LONGEST_SCALE or np.any(levels % 1):
        return []
    count = dict(zip(map(int, levels), counts, strict=True))
    scale = [level for level in count if 0 <= level <= _LONGEST_SCALE]
    scale = [level for place, level in enumerate(scale) if level == scale[0] + place]
    codes = [level for level in count if level not in scale]
    if len(scale) < 2 or scale[0] > 1 or not all(_REFUSAL.fullmatch(str(c)) for c in codes):
        return []
    # A count thins out towards a stray 8, and a scale such as -3 to 3 runs through zero.
    thin = count[scale[-1]] < max(2, counts.sum() / 50) or sum(map(count.__getitem__, codes)) < 2
    signed = -1 in count and (-scale[-1] in count or 0 in count) and scale[-1] < _LONGEST_SCALE
    return [c for c in codes if not (thin and 0 < c < 10) and not (signed and -len(scale) <= c < 0)]


def warn_if_doubtful(raw: RawColumn) -> None:
    """Name a frame's column of numbers if it looks like an id, or holds codes for "refused"."""
    if raw.series is None or raw.numbers is None or np.any(np.modf(raw.numbers[:100])[0] > 0):
        return
    values = raw.numbers[np.isfinite(raw.numbers)]
    if len(values) < _LEAST_CELLS or np.any(values % 1):
        return
    # So many amounts in so short a range would have ties, as birthdays do.
    running = len(values) ** 2 > 14 * np.ptp(values) and len(np.unique(values)) == len(values)
    if running or ID_NAME.search(name_words(str(raw.series.name))):
        warnings.warn(
            f"Column {raw.label} looks like an id or a running number, but is modelled as an "
            "amount. If it is one, leave it out; or if rows share it, name it in categorical=.",
            stacklevel=2,
        )
    elif codes := refusal_codes(values):
        warnings.warn(
            f"Column {raw.label} holds {', '.join(map(str, codes))} beside a short scale. If that "
            'means "refused" or "not asked", replace it with NaN.',
            stacklevel=2,
        )
