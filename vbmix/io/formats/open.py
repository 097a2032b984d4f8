"""From what the user named to a plain file on disk: follow a pipe, unpack, and tell the format."""

import bz2
import gzip
import lzma
import posixpath
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

MAX_UNPACKED_BYTES = 256 * 2**20
# What the standard library raises for an archive that is cut short, encrypted or corrupt.
DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

_FORMATS = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}
# A name can spell a signature, as PAR1 does. Each of these formats also has bytes that text lacks.
_BINARY = re.compile(rb"[\0-\x08]")
_MARKUP = re.compile(
    rb"(?i)(\xef\xbb\xbf)?\s*"
    rb'(<(\?xml|!doctype)\b|<(html|table)(\s*>\s*<|\s+[\w:-]+\s*=)|\[?\s*\{\s*"[^"\n]*"\s*:)'
)
# The files of statistics packages: the signature, the maker, and a call that saves one as CSV.
PACKAGES = {
    "dta": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", "a Stata", "pandas.read_stata"),
    "sav": (rb"\$FL[23]@\(#\)", "an SPSS", "its Export menu"),
    "por": (rb".{40}ASCII SPSS PORT FILE", "an SPSS", "its Export menu"),
    "sas7bdat": (rb"\0{12}\xc2\xea\x81", "a SAS", "PROC EXPORT"),
    "xport": (rb"HEADER RECORD\*{7}LIB", "a SAS", "PROC EXPORT"),
}
_UNREAD = {
    "rds": (rb"(RDX[23]\n)?X\n\0\0\0", "an R", "write.csv"),
    "mat": (rb"MATLAB \d\.\d MAT-file", "a MATLAB", "writetable"),
    "ipc": (rb"ARROW1\0\0", "a Feather", "polars.read_ipc(path).write_csv(new_path)"),
}
_WORKBOOK_PARTS = {"_rels/.rels", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class OpenFile(NamedTuple):
    """A file that can be read any number of times."""

    name: str  # for messages
    path: Path
    format: str  # "text", "workbook", "parquet", "npy" or one of PACKAGES


@contextmanager
def open_source(path: Path) -> Iterator[OpenFile]:
    """`path`, or standard input for "-". A pipe or a compressed file gets a temporary copy."""
    name = "Standard input" if str(path) == "-" else str(path)
    with ExitStack() as stack:

        def scratch() -> Path:
            folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            return Path(stack.enter_context(folder)) / "table"

        if str(path) == "-" or path.is_fifo():
            pipe = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            with (path := scratch()).open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        if not path.is_file():
            raise FileNotFoundError(f"{name} is {'not a file' if path.exists() else 'not there'}.")
        source = OpenFile(name, path, _format_of(name, path))
        if source.format in _OPENERS:
            _unpack(source, path := scratch())
            source = OpenFile(name, path, _format_of(name, path))
        if source.format in _OPENERS:
            raise ValueError(f"{name} is compressed twice over. Unpack it first.")
        yield source


def part_key(name: str) -> str:
    """What every spelling of the name of a workbook's part comes to."""
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


def _format_of(name: str, path: Path) -> str:
    """Judged by the first bytes, since names mislead."""
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise ValueError(f"{name} is empty.")
    for found, (signature, package, way) in (PACKAGES | _UNREAD).items():
        if re.match(signature, start, re.DOTALL):
            if found in PACKAGES:
                return found
            raise ValueError(f"{name} is {package} file. Save it as CSV, as with {way}.")
    if _MARKUP.match(start):
        raise ValueError(
            f"{name} is XML, HTML or JSON. Open it in a spreadsheet, and save it as xlsx or CSV."
        )
    if not _BINARY.search(start):
        return "text"
    found = next((found for mark, found in _FORMATS.items() if start.startswith(mark)), "text")
    if found != "zip":
        return found
    try:
        with zipfile.ZipFile(path) as archive:
            return "workbook" if _WORKBOOK_PARTS & set(map(part_key, archive.namelist())) else "zip"
    except DAMAGE as error:
        raise ValueError(f"{name} is not a readable Excel workbook or zip file.") from error


def _unpack(source: OpenFile, target: Path) -> None:
    try:
        with _OPENERS[source.format](source) as packed, target.open("wb") as plain:
            while block := packed.read(2**20):
                if plain.tell() + len(block) > MAX_UNPACKED_BYTES:
                    raise ValueError(
                        f"{source.name} expands to over {MAX_UNPACKED_BYTES // 2**20} MiB, the "
                        "limit for a compressed file. Unpack it first."
                    )
                plain.write(block)
    except DAMAGE as error:
        raise ValueError(f"{source.name} cannot be unpacked: {error}") from error


@contextmanager
def _only_member(source: OpenFile) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(source.path) as archive:
        # macOS adds hidden files of its own to an archive.
        names = [n for n in archive.namelist() if n[-1:] != "/" and Path(n).name[:1] != "."]
        if len(names) != 1:
            raise ValueError(
                f"{source.name} holds {len(names)} files ({', '.join(names[:5])}), not one. "
                "Unpack it and name the table."
            )
        with archive.open(names[0]) as member:
            yield member


_OPENERS: dict[str, Callable[[OpenFile], AbstractContextManager[IO[bytes] | BufferedIOBase]]] = {
    "zip": _only_member,
    "gzip": lambda source: gzip.open(source.path),  # noqa: SIM115
    "bzip2": lambda source: bz2.open(source.path),  # noqa: SIM115
    "xz": lambda source: lzma.open(source.path),  # noqa: SIM115
}
