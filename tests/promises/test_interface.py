"""A program written against a release keeps working."""

from pathlib import Path

from tests.promises.interface import offered


def test_all_that_a_release_offered_is_still_there():
    released = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8")
    assert len(released.splitlines()) > 1400
    assert sorted(set(released.splitlines()) - set(offered())) == []
