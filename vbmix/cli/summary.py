"""The object that --json prints. docs/command-line.md describes its keys."""

from typing import NotRequired, TypedDict

from vbmix.core.columns.column import Kind
from vbmix.core.columns.text import Level


class ColumnEntry(TypedDict):
    kind: Kind
    levels: tuple[Level, ...]
    lower: float | None
    upper: float | None
    name: str | None


class ClusterEntry(TypedDict):
    cluster: int | str
    rows: int
    separation: float | None
    df: float | None
    mean: list[float | None] | None
    levels: dict[str | None, dict[str, float]] | None


class DivisionEntry(TypedDict):
    n_clusters: int
    agreement: float
    separation: float


class TypicalEntry(TypedDict):
    value: float | str | None
    quartiles: tuple[float, float] | None
    percentile: float | None
    levels: dict[str, float] | None


class ProfileEntry(TypedDict):
    column: str | int
    tells: float
    typical: list[TypicalEntry]


class SuspectEntry(TypedDict):
    row: int
    column: str
    value: float | str
    expected: float | str
    deviation: float


class RowEntry(TypedDict):
    row: int
    p_value: float
    outlier: bool
    wrong_cells: list[str]


class CheckEntry(TypedDict):
    column: str | int
    is_category: bool
    hidden: int
    error: float
    baseline: float


class Summary(TypedDict):
    rows: int
    columns: list[str]
    schema: list[ColumnEntry]
    set_aside: dict[str, str]
    missing_cells: int
    missing_by_column: dict[str, int]
    censored_cells: int
    censored_by_column: dict[str, int]
    model: str
    n_clusters: int
    cluster_sizes: list[int]
    clusters: list[ClusterEntry]
    plausible_counts: list[int] | None
    agreement: dict[int, float] | None
    best_division: DivisionEntry | None
    profile: list[ProfileEntry] | None
    outliers: int
    suspect_cells: int | None
    worst_cells: list[SuspectEntry]
    cells_left_out: bool
    status: str
    objective: float
    n_iter: int
    check: NotRequired[list[CheckEntry] | None]  # of `impute`
    worst_rows: NotRequired[list[RowEntry]]  # of `outliers`
    ari: NotRequired[float]  # of `demo`
