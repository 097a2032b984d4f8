import pytest

from vbmix.cli import main


@pytest.fixture
def run(capsys):
    def invoke(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        return capsys.readouterr()

    return invoke
