"""Read the files of Stata, SPSS and SAS. Their own codes for a missing cell are gaps."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from vbmix.core.columns.text import canonical_name
from vbmix.io.dialect import Dialect
from vbmix.io.formats.batch import Batch, typed_batch
from vbmix.io.formats.open import PACKAGES, OpenFile


def package_batches(
    source: OpenFile, dialect: Dialect, check_width: Callable[[int], None], notes: list[str]
) -> Iterator[Batch]:
    """One batch. A column is a category if each of its values has a label."""
    package, way = PACKAGES[source.format][1:]
    try:
        import pyreadstat
    except ImportError:
        raise ValueError(
            f"{source.name} is {package} file. Save it as CSV, as with {way}; or to read it as it "
            'is, run pip install ".[stats]" in your clone of vbmix.'
        ) from None
    read = getattr(pyreadstat, f"read_{source.format}")
    encoding = {"encoding": dialect.encoding} if dialect.encoding and source.format != "por" else {}
    try:
        frame, described = read(source.path, output_format="polars", **encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as e:
        raise ValueError(
            f"{source.name} is {package} file. Save it as CSV, as with {way}, or name its "
            f"--encoding, since it cannot be read: {e}"
        ) from e
    check_width(sum(dtype.is_numeric() for dtype in frame.dtypes))
    coded, partly = {}, []
    for name, labels in described.variable_value_labels.items():
        seen = set(frame[name].drop_nulls().unique()) - {""}
        used = {code: labels[code] for code in sorted(seen & labels.keys()) if labels[code].strip()}
        if used and len(used) < len(seen):
            code, label = used.popitem()
            partly.append(f"{name!r} ({canonical_name(code)} is {label!r})")
        elif used:
            shared = Counter(used.values())
            levels = [f"{v} ({canonical_name(c)})" if shared[v] > 1 else v for c, v in used.items()]
            if frame[name].dtype.is_numeric():
                coded[name] = frame[name]
            frame = frame.with_columns(
                frame[name].replace_strict(list(used), levels, default=None).cast(pl.Enum(levels))
            )
    if partly:
        notes.append(
            f"Only some values have labels in {', '.join(partly[:5])}, so the values are read as "
            "they are. If one stands for a gap, name it in --missing."
        )
    if len(frame):
        yield replace(typed_batch(frame, 0, dialect), coded=coded)
