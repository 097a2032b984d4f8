"""The names of the files that commands write, and whether they can be written."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

FIT_FILES = ("rows.csv", "imputed.csv", "model.npz", "clusters.png")
SUSPECTS_FILE, CELLS_PICTURE, AGREEMENT_PICTURE = "suspects.csv", "cells.png", "agreement.png"
IMPUTER_FILE = "imputer.npz"  # not model.npz, which `fit` may have left in the same folder
DRAWS_PICTURE = "imputations.png"
PROFILE_FILES = ("profile.csv", "profiles.png")
ALL_FIT_FILES = (*FIT_FILES, SUSPECTS_FILE, CELLS_PICTURE, AGREEMENT_PICTURE, *PROFILE_FILES)


def imputation_files(count: int | None) -> list[str]:
    return [f"imputed_{number}.csv" for number in range(1, (count or 0) + 1)]


def check_destination(
    folder: Path | None, names: Iterable[str], inputs: Sequence[Path], flag: str = "--out"
) -> None:
    """Refuse an unusable folder, or a file that would replace an input."""
    if folder is None:
        return
    other = f"Choose another {flag}."
    candidates = (folder, *folder.absolute().parents)
    try:
        nearest = next(path for path in candidates if path.is_symlink() or path.exists())
        if not nearest.is_dir():
            raise ValueError(f"{flag} needs a folder, but {nearest} is a file. {other}")
        # Permissions do not tell of a read-only disk or a quota, so try.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}. {other}") from error
    for target in (folder / name for name in names):
        if target.is_dir():
            raise ValueError(f"{target} is a folder. {other}")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"Writing {target} would replace the input. {other}")
