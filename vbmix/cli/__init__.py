"""The `vbmix` command. This module only parses, so that `--help` imports no numerical library."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from vbmix import __version__
from vbmix.cli.options import Fitting, Reading

app = App(
    name="vbmix",
    help="Cluster, classify, impute and flag outliers in a table with missing cells.",
    version=__version__,
    default_parameter=Parameter(negative=()),
)


class FitFailedError(RuntimeError):
    """The input was acceptable, but no usable fit came of it."""


@app.command
def demo(*, out: Path = Path("vbmix-demo"), seed: int = 0, json: bool = False) -> None:
    """Cluster the Palmer penguins, without being told their species or how many there are.

    Args:
        out: Folder for rows.csv, imputed.csv, suspects.csv, profile.csv, model.npz and pictures.
        seed: Seed of the starts.
        json: Print one JSON object and nothing else.
    """
    from vbmix.cli.demo import run_demo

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
        file: CSV, TSV, Parquet, xlsx or .npy.
        label: Column of classes to learn; blank cells are unlabelled. With a larger -k,
            unlabelled rows may form new classes.
        out: Folder for rows.csv, imputed.csv, suspects.csv, profile.csv, model.npz and pictures.
        json: Print one JSON object and nothing else.
        stream: Read the file in chunks, for one too large for memory. Writes no rows.
        checkpoint: With --stream, a file to save progress in and to resume from.
    """
    from vbmix.cli import commands

    if checkpoint and not stream:
        raise ValueError("--checkpoint needs --stream.")
    if stream and label:
        raise ValueError("--label cannot be combined with --stream.")
    fitting, reading = fitting or Fitting(), reading or Reading()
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
    """Assign new rows with a saved model, matching columns by name. Prints the rows as CSV.

    Args:
        model: A model.npz from `vbmix fit`.
        file: CSV, TSV, Parquet, xlsx or .npy.
        k: Group the model's components into this number of clusters.
        out: Folder for rows.csv, imputed.csv and suspects.csv, in place of printing.
        json: Print a summary as one JSON object and nothing else.
    """
    from vbmix.cli.commands import run_predict

    run_predict(model, file, reading or Reading(), out, json, k)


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
        file: CSV, TSV, Parquet, xlsx or .npy.
        imputations: Also draw this many completed tables, as imputed_1.csv and so on in --out.
        repair: Also replace the cells that do not fit the rest of their row. Without this, no
            observed cell changes.
        check: Also hide a tenth of the observed cells, fit again, and report each column's error
            beside that of its median or commonest level.
        out: Folder for imputed.csv and suspects.csv, in place of printing.
        json: Print a summary as one JSON object and nothing else.
    """
    from vbmix.cli.imputing import run_impute

    fitting, reading = fitting or Fitting(), reading or Reading()
    run_impute(file, reading, fitting, imputations, out, json, repair=repair, check=check)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 1 if the fit failed, 2 for bad input, or 130 if interrupted."""
    gc.set_threshold(100_000)  # imports make millions of objects, and nearly no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    try:
        words = _dash_as_path(sys.argv[1:] if arguments is None else arguments)
        app(words, exit_on_error=False, result_action="return_value")
    except CycloptsError:
        return 2  # already printed
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as after `| head`
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, MemoryError, FitFailedError) as error:
        print(f"vbmix: {str(error) or 'Out of memory. Try --stream.'}", file=sys.stderr)
        return 1 if isinstance(error, FitFailedError) else 2
    return 0


def _dash_as_path(arguments: Sequence[str]) -> list[str]:
    """The parser takes a lone "-" for a flag. As "./-" it becomes the path "-", standard input."""
    pairs = zip(("", *arguments), arguments, strict=False)
    takes_a_dash = ("--missing", "--delimiter", "--comment")
    return ["./-" if word == "-" and flag not in takes_a_dash else word for flag, word in pairs]
