"""Read an .npz archive one entry at a time, and the shape of an entry without its contents."""

import math
import os
import zipfile
from collections.abc import Iterable

import numpy as np

MAX_EXPANSION = 20  # times the file's size; fitted numbers barely compress
SMALL_BYTES = 128 * 2**20  # allowed whatever the proportion


def allowance(file_bytes: int) -> int:
    """The most that a file of this size may expand to."""
    return max(SMALL_BYTES, MAX_EXPANSION * file_bytes)


class TooLargeError(ValueError):
    """A file expands beyond its allowance."""


class Entries:
    """The arrays of the open archive at `path`."""

    def __init__(self, path: str | os.PathLike[str], archive: zipfile.ZipFile) -> None:
        self.path, self.archive = path, archive

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.archive.namelist()

    def outline(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type that an entry declares, if they agree with its size."""
        member = self.archive.getinfo(f"{name}.npy")
        # Python unpacks the other methods without regard to the declared size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is not compressed as NumPy does it")
        with self.archive.open(member) as file:
            if np.lib.format.read_magic(file) != (1, 0):
                raise ValueError(f"{name} is not a plain array")
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"{name} does not hold the {shape} {dtype} that it declares")
        return shape, dtype

    def check_size(self, names: Iterable[str]) -> None:
        """Refuse these entries if they expand too far. Others are never read, so do not count."""
        size = sum(self.archive.getinfo(f"{name}.npy").file_size for name in names)
        if size > allowance(os.path.getsize(self.path)):
            raise TooLargeError(
                f"{self.path} expands to {size // 2**20} MiB. The limit for a model file is "
                f"{SMALL_BYTES // 2**20} MiB, or {MAX_EXPANSION} times its size if that is more. "
                "If you trust it, store it uncompressed with "
                f"numpy.savez('plain.npz', **numpy.load({os.fspath(self.path)!r})) and open that."
            )

    def read(self, name: str) -> np.ndarray:
        """The contents of an entry that `outline` and `check_size` have passed."""
        with self.archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
