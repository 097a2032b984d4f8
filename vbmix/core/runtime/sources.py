"""Whether the source files are still those that were there when vbmix was imported."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
_FILES = sorted(ROOT.rglob("*.py"), key=str)


def stamps() -> list[tuple[Path, int, int]]:
    """Each file's time and size, by which Python itself tells that it has changed."""
    facts = ((path, path.stat()) for path in _FILES)
    return [(path, own.st_mtime_ns, own.st_size) for path, own in facts]


AT_IMPORT = stamps()
