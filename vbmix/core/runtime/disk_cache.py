"""A private folder of files that can be made again. The least recently used make room."""

import contextlib
import hashlib
import os
import re
import warnings
from pathlib import Path

from vbmix.core.runtime.files import atomic_write

_DEFAULT_MEGABYTES = 1024
_OWN_NAME = re.compile("[0-9a-f]{64}")
_DIGEST_BYTES = 32


def default_folder() -> str:
    """Empty if the user has turned the folder off."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("VBMIX_CACHE_DIR", os.path.join(caches, "vbmix"))


def open_folder(folder: Path) -> Path | None:
    """`folder`, made if need be; None if it cannot be made or cannot be trusted."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder.absolute()
    except OSError:
        return None  # a read-only home only makes runs slower
    warnings.warn(
        f"Compiled programs are not kept in {folder}, because others can write to it. Make it "
        "yours alone (chmod go-w), or name another in VBMIX_CACHE_DIR.",
        stacklevel=1,
    )
    return None


def read(folder: Path, name: str) -> bytes:
    """What `write` stored. Raises OSError if it is absent, damaged, or open to others."""
    with (folder / name).open("rb") as file:
        private, digest = _is_private(os.fstat(file.fileno())), file.read(_DIGEST_BYTES)
        content = file.read()
    if not private or hashlib.sha256(content).digest() != digest:
        raise OSError(f"{folder / name} cannot be trusted.")
    with contextlib.suppress(OSError):
        os.utime(folder / name)
    return content


def write(folder: Path, name: str, content: bytes) -> None:
    """Store `content`, and bring the folder within its limit. Other files are never touched."""
    with atomic_write(folder / name) as file:
        file.write(hashlib.sha256(content).digest() + content)
    (folder / name).chmod(0o600)
    own = [(path.stat(), path) for path in folder.iterdir() if _OWN_NAME.fullmatch(path.name)]
    room = _limit()
    for facts, path in sorted(own, key=lambda entry: -entry[0].st_mtime_ns):
        room -= facts.st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _limit() -> float:
    text = os.environ.get("VBMIX_CACHE_MB", _DEFAULT_MEGABYTES)
    try:
        return float(text) * 1e6
    except ValueError:
        warnings.warn(f"VBMIX_CACHE_MB must be a number, not {text!r}.", stacklevel=1)
        return _DEFAULT_MEGABYTES * 1e6


def _is_private(facts: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)
