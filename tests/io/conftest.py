import pytest

from vbmix.io import Dialect, read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as the file `table`. Keywords go to `Dialect` or to `read_table`."""

    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        flags = {name: options.pop(name) for name in vars(Dialect()) if name in options}
        return read_table(path, **{"dialect": Dialect(**flags)} | options)

    return read
