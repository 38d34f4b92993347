import pytest

from tests.support import ar
from xautocorr.engine import rereading


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("bind", lambda arrays, after, seed: arrays),
        ("bind", lambda arrays, after, seed, bind=rereading.bind: bind(arrays, None)),
        ("GraphNode", type("Other", (), {})),
        ("HighLevelGraph", None),
    ],
    ids=["no copy", "no waiting", "other tasks", "other graphs"],
)
def test_a_dask_that_cannot_read_twice_is_refused(monkeypatch, name, changed):
    rereading._check_dask.cache_clear()
    monkeypatch.setattr(rereading, name, changed)
    with pytest.raises(RuntimeError, match="compute burn_in first"):
        ar(0.5, 1000).chunk(step=300).autocorr.summary(discard="auto")


def test_trying_dask_goes_through_no_scheduler_of_the_user(no_compute):
    rereading._check_dask.cache_clear()
    result = ar(0.5, 1000).chunk(step=300).autocorr.summary(discard="auto")
    assert result.average.chunks is not None
