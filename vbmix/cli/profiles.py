"""The clusters' profile and the doubt about them, in the summary and in profile.csv."""

from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from vbmix.cli.summary import ColumnEntry, DivisionEntry, ProfileEntry, Summary, TypicalEntry
from vbmix.core.columns.column import Column
from vbmix.core.result import Fit
from vbmix.io.writing import csv_bytes
from vbmix.jobs.cluster.selection import CLEAR
from vbmix.jobs.profiles import Profile, Typical, profile_of_fit
from vbmix.jobs.reporting import aligned, one_line

_MOST_ROWS = 100_000
_MOST_CLUSTERS, _MOST_COLUMNS = 10, 40


class Thinned:
    """A random sample of a table that arrives in parts, with the clusters in a last column."""

    def __init__(self) -> None:
        self.parts: list[np.ndarray] = []
        self.share, self.rng = 1.0, np.random.default_rng(0)

    def add(self, values: np.ndarray, labels: np.ndarray) -> None:
        """The first part is kept whole, since it may be the whole table."""
        while (held := sum(map(len, self.parts))) > _MOST_ROWS:
            self.parts = [np.concatenate(self.parts)[self.rng.random(held) < 0.5]]
            self.share /= 2
        kept = self.rng.random(len(values)) < self.share
        self.parts.append(np.column_stack([values[kept], labels[kept]]))

    def profile(self, fit: Fit, sizes: np.ndarray) -> Profile:
        """With the `sizes` that were counted on all the rows."""
        rows = np.concatenate(self.parts)
        labels = rows[:, -1].astype(int)
        found = profile_of_fit(fit, rows[:, :-1], labels)
        return replace(found, sizes=tuple(sizes[np.unique(labels)].astype(float).tolist()))


def as_json(found: Profile, clusters: list[int | str]) -> list[ProfileEntry]:
    """The columns in order, each with an entry for each of `clusters`."""
    entries: list[ProfileEntry] = []
    for column, tells, typical in found.columns:
        own = dict(zip(found.clusters, typical, strict=True))
        listed = [cast(TypicalEntry, own.get(c, Typical(None))._asdict()) for c in clusters]
        entries.append({"column": column, "tells": tells, "typical": listed})
    return entries


def as_csv(found: Profile) -> bytes:
    """profile.csv."""
    frame = pl.DataFrame(found.records(), infer_schema_length=None)
    return csv_bytes(
        frame.with_columns(
            pl.col("rows").cast(pl.Int64), pl.col("tells", "share").cast(pl.Float64).round(4)
        )
    )


def table_lines(summary: Summary) -> list[str]:
    """The clusters side by side, the most telling column first."""
    clusters, columns = summary["clusters"][:_MOST_CLUSTERS], summary["profile"] or []
    kinds: dict[str | int | None, str] = {
        column["name"]: _kind(column) for column in summary["schema"]
    }
    several = bool(columns) and len(clusters) > 1
    rows = [
        ["cluster", *(one_line(c["cluster"]) for c in clusters), "tells" * several],
        ["rows", *(str(c["rows"]) for c in clusters), ""],
    ]
    if clusters[0]["separation"] is not None:
        rows.append(["separation", *(_verdict(c["separation"]) for c in clusters), ""])
    if clusters[0]["df"] is not None:
        rows.append(["df", *(f"{c['df'] or np.inf:.1f}" for c in clusters), ""])
    notes = [""] * len(rows)
    for entry in columns[:_MOST_COLUMNS]:
        cells = (str(Typical(**cell)) for cell in entry["typical"][:_MOST_CLUSTERS])
        rows.append([one_line(entry["column"]), *cells, f"{entry['tells']:.0%}" * several])
        notes.append(f"   ({kinds[entry['column']]})")
    lines = [f"  {line}{note}".rstrip() for line, note in zip(aligned(rows), notes, strict=True)]
    cut = len(summary["clusters"]) > len(clusters) or len(columns) > _MOST_COLUMNS
    key = "  Medians and commonest levels"
    key += "; `tells` is how far a column alone gives the cluster." if several else "."
    more = "  (the largest clusters and most telling columns; --json has them all)"
    return lines + [key] * bool(columns) + [more] * cut


def doubt_lines(
    counts: list[int] | None, found: int, division: DivisionEntry | None = None
) -> list[str]:
    """What else the table could be read as."""
    if not counts:
        return []
    lines = []
    if 1 in counts:
        certainty = "shows no clusters" if counts == [1] else "may have no clusters"
        lines.append(f"The table {certainty}: no clear gap divides its rows.")
    if found == 1 and division:
        lines.append(
            "The best division has {n_clusters} clusters, with agreement {agreement:.2f} and "
            "separation {separation:.2f}. Fit with -k {n_clusters} to get it.".format(**division)
        )
    if others := [str(count) for count in counts if count not in (1, found)]:
        if found in counts and 1 not in counts:
            lines.append("The clusters are nested or overlap: several levels are stable.")
        lines.append(
            f"Also plausible: {', '.join(others)} clusters. `vbmix predict MODEL FILE -k "
            f"{others[0]}` gives them from the saved model."
        )
    return lines


def _verdict(depth: float | None) -> str:
    if depth is None:
        return ""
    return f"{'clear' if depth >= CLEAR else 'fair' if depth >= CLEAR / 2 else 'weak'} {depth:.2f}"


def _kind(column: ColumnEntry) -> str:
    count = len(column["levels"])
    return f"{count} level{'s' * (count != 1)}" if count else str(Column(**column))
