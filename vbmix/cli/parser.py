"""The commands and their flags, which are checked before any numerical library is imported."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from vbmix import __version__
from vbmix.cli import destinations as files
from vbmix.cli import limits
from vbmix.cli.options import Fitting, Reading

app = App(
    name="vbmix",
    help="Cluster, classify, impute and flag outliers in a table with missing cells.",
    version=__version__,
    suppress_keyboard_interrupt=False,
    default_parameter=Parameter(negative=()),
)


@app.command
def demo(*, out: Path = Path("vbmix-demo"), seed: int = 0, json: bool = False) -> None:
    """Cluster the Palmer penguins, without being told their species or how many there are.

    Args:
        out: Folder for rows.csv, imputed.csv, suspects.csv, profile.csv, model.npz and pictures.
        seed: Seed of the starts.
        json: Print one JSON object and nothing else.
    """
    limits.check_fitting(Fitting(seed=seed), {})
    files.check_destination(out, files.ALL_FIT_FILES, [])
    from vbmix.cli.commands import run_demo

    run_demo(out, seed, json)


@app.command
def fit(
    file: Path,
    /,
    *,
    fitting: Fitting | None = None,
    label: str | None = None,
    out: Path | None = None,
    json: bool = False,
    stream: bool = False,
    checkpoint: Path | None = None,
    reading: Reading | None = None,
) -> None:
    """Fit a mixture to a table and summarise it.

    Args:
        file: CSV, TSV, a workbook, Parquet, .npy, Stata, SPSS or SAS; - for standard input.
        label: Column of classes to learn; blank cells are unlabelled. With a larger -k,
            unlabelled rows may form new classes.
        out: Folder for rows.csv, imputed.csv, suspects.csv, profile.csv, model.npz and pictures.
        json: Print one JSON object and nothing else.
        stream: Read the file in chunks, for one too large for memory. Writes no rows.
        checkpoint: With --stream, a file to save progress in and to resume from.
    """
    fitting, reading = fitting or Fitting(), _checked(reading)
    limits.check_fitting(fitting, {"--label": label}, ranges=not label)
    if checkpoint and not stream:
        raise ValueError("--checkpoint needs --stream.")
    if stream and (label or fitting.model == "laplace"):
        flag = "--label" if label else "--model laplace"
        raise ValueError(f"{flag} needs all rows in memory, so it cannot --stream.")
    if checkpoint:
        if not (fitting.model == "gtm" or (fitting.model == "student" and fitting.k)):
            raise ValueError("--checkpoint needs a Student mixture with -k, or a GTM.")
        files.check_destination(checkpoint.parent, [checkpoint.name], [file], "--checkpoint")
    streamed = ["model.npz", files.AGREEMENT_PICTURE, *files.PROFILE_FILES]
    files.check_destination(out, streamed if stream else files.ALL_FIT_FILES, [file])
    from vbmix.cli import commands

    if stream:
        commands.run_streamed_fit(file, reading, fitting, out, checkpoint, json)
    else:
        commands.run_fit(file, reading, fitting, label, out, json)


@app.command
def predict(
    model: Path,
    file: Path,
    /,
    *,
    k: Annotated[int | None, Parameter(name=["--clusters", "-k"])] = None,
    out: Path | None = None,
    json: bool = False,
    reading: Reading | None = None,
) -> None:
    """Assign, fill or rank new rows with a saved model, matching columns by name. Prints CSV.

    Args:
        model: A file from `fit`, `impute` or `outliers`, or from `vbmix.save`.
        file: CSV, TSV, a workbook, Parquet, .npy, Stata, SPSS or SAS; - for standard input.
        k: Group the model's components into this number of clusters.
        out: Folder for the CSV files, in place of printing.
        json: Print a summary as one JSON object and nothing else.
    """
    limits.check_range("-k", k, 1)
    if reading and reading.categories:
        raise ValueError("The model knows its categories, so predict takes no --categories.")
    files.check_destination(out, [*files.FIT_FILES[:2], files.SUSPECTS_FILE], [model, file])
    reading = _checked(reading)
    from vbmix.cli.commands import run_predict

    run_predict(model, file, reading, out, json, k)


@app.command
def impute(
    file: Path,
    /,
    *,
    imputations: Annotated[int | None, Parameter(name=["--imputations", "-m"])] = None,
    repair: bool = False,
    check: bool = False,
    fitting: Fitting | None = None,
    out: Path | None = None,
    json: bool = False,
    reading: Reading | None = None,
) -> None:
    """Fill the missing cells of a table. Prints it as CSV.

    Args:
        file: CSV, TSV, a workbook, Parquet, .npy, Stata, SPSS or SAS; - for standard input.
        imputations: Also draw this many completed tables, as imputed_1.csv and so on in --out.
        repair: Also replace the cells that do not fit the rest of their row. Without this, no
            observed cell changes.
        check: Also hide a tenth of the observed cells, fit again, and report each column's error
            beside that of its median or commonest level.
        out: Folder for imputed.csv, suspects.csv, imputer.npz and imputations.png, in place of
            printing.
        json: Print a summary as one JSON object and nothing else.
    """
    fitting, reading = fitting or Fitting(), _checked(reading)
    limits.check_fitting(fitting, {"--repair": repair, "--imputations": imputations})
    limits.check_range("--imputations", imputations, 1, limits.MAX_IMPUTATIONS)
    if imputations and out is None:
        raise ValueError("--imputations needs --out.")
    names = ["imputed.csv", files.SUSPECTS_FILE, files.IMPUTER_FILE, files.DRAWS_PICTURE]
    names += files.imputation_files(imputations)
    files.check_destination(out, names, [file])
    from vbmix.cli.commands import run_impute

    run_impute(file, reading, fitting, imputations, out, json, repair=repair, check=check)


@app.command
def outliers(
    file: Path,
    /,
    *,
    level: float = 0.01,
    fitting: Fitting | None = None,
    out: Path | None = None,
    json: bool = False,
    reading: Reading | None = None,
) -> None:
    """Rank the rows of a table from the strangest down, and name their wrong cells.

    Args:
        file: CSV, TSV, a workbook, Parquet, .npy, Stata, SPSS or SAS; - for standard input.
        level: The p-value under which a row is an outlier.
        out: Folder for rows.csv, suspects.csv, model.npz and cells.png.
        json: Print one JSON object and nothing else.
    """
    fitting, reading = fitting or Fitting(), _checked(reading)
    limits.check_fitting(fitting, {"outliers": True})
    if not 0 < level < 1:
        raise ValueError(f"--level must lie between 0 and 1, not {level}.")
    names = "rows.csv", files.SUSPECTS_FILE, "model.npz", files.CELLS_PICTURE
    files.check_destination(out, names, [file])
    from vbmix.cli.commands import run_outliers

    run_outliers(file, reading, fitting, level, out, json)


def dispatch(arguments: Sequence[str]) -> int:
    """Run the command that `arguments` name. Returns 2 if they cannot be parsed, and else 0."""
    try:
        app(_dash_as_path(arguments), exit_on_error=False, result_action="return_value")
    except CycloptsError:
        return 2  # already printed
    return 0


def _checked(reading: Reading | None) -> Reading:
    reading = reading or Reading()
    reading.dialect()
    return reading


def _dash_as_path(arguments: Sequence[str]) -> list[str]:
    """The parser takes a lone "-" for a flag. As "./-" it becomes the path "-", standard input."""
    pairs = zip(("", *arguments), arguments, strict=False)
    takes_a_dash = ("--missing", "--delimiter", "--comment")
    return ["./-" if word == "-" and flag not in takes_a_dash else word for flag, word in pairs]
