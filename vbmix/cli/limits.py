"""What the command refuses because it would run for hours, exhaust memory, or mean nothing."""

from vbmix.cli.options import Fitting

MAX_FULL_COLUMNS = 256
MAX_COLUMNS = 20_000
MAX_COMPONENTS = 200
MAX_GTM_SIDE = 64
MAX_IMPUTATIONS = 1000


def check_range(flag: str, value: int | None, least: int, most: int | None = None) -> None:
    if value is not None and (value < least or (most is not None and value > most)):
        allowed = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{flag} must be {allowed}, not {value}.")


def check_fitting(fitting: Fitting, student_only: dict[str, object], ranges: bool = False) -> None:
    """The flags on their own. `student_only` has the command's flags that other models lack."""
    if fitting.counts and fitting.k is None and not (ranges and fitting.model == "student"):
        raise ValueError("A range for -k needs `vbmix fit` with --model student and no --label.")
    flags = student_only | {"--covariance": fitting.covariance not in ("auto", "full")}
    for flag, given in flags.items():
        if given and fitting.model != "student":
            raise ValueError(f"{flag} needs --model student.")
    least, most = (2, MAX_GTM_SIDE) if fitting.model == "gtm" else (1, MAX_COMPONENTS)
    for count in (fitting.counts[0], fitting.counts[-1]) if fitting.counts else ():
        check_range("-k", count, least, most)
    check_range("--seed", fitting.seed, 0, 2**32 - 1)
    check_range("--n-init", fitting.n_init, 1)
    check_range("--max-iter", fitting.max_iter, 1)


def most_columns(fitting: Fitting) -> int:
    """Of numbers."""
    is_dense = fitting.model == "student" and fitting.covariance in ("full", "tied")
    return MAX_FULL_COLUMNS if is_dense else MAX_COLUMNS


def check_width(fitting: Fitting, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"{n_columns} columns are over the limit of {MAX_COLUMNS}; use --columns.")
    if n_columns > most_columns(fitting):
        raise ValueError(
            f"{n_columns} columns are over the limit of {MAX_FULL_COLUMNS} for a full covariance. "
            "Use --covariance factor, which is the default for a wide table."
        )


def check_length(fitting: Fitting, n_rows: int) -> None:
    if fitting.counts and (least := fitting.counts[0]) > n_rows and fitting.model != "gtm":
        raise ValueError(f"-k asks for {least} clusters, but the table has {n_rows} rows.")
