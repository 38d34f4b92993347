import pytest

from xautocorr.cli.main import main


@pytest.fixture
def cli(capsys):
    def run(line, code=0):
        try:
            main(line.split())
        except SystemExit as error:
            ended = error.code
        else:
            ended = 0
        printed = capsys.readouterr()
        assert ended == code, printed.err
        return printed

    return run
