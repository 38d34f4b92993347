import dask.array as da
import pytest
import xarray as xr
from dask.callbacks import Callback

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


AUTO = {"dim": "step", "discard": "auto"}


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x[0].autocorr.quantile([0.1, 0.9]),
        lambda x: x[0].autocorr.quantile(0.5, weights=x[0]),
        lambda x: x[0].autocorr.rank_diagnostics(**AUTO),
        lambda x: x[[1, 0]].autocorr.summary(**AUTO),
        lambda x: x[0, 1:].autocorr.summary(weights=x[1, 1:], **AUTO),
        lambda x: x.autocorr.summary(joint="site", **AUTO),
        lambda x: x.to_dataset("site").autocorr.summary(joint=True, **AUTO),
    ],
)
def test_dask_holds_only_a_few_chunks(call):
    samples = da.random.default_rng(0).random((2, 40 * 1001), chunks=(1, 1001))
    held = []

    def count(key, result, graph, state, worker):
        shapes = [getattr(value, "shape", ()) for value in state["cache"].values()]
        held.append(sum(shape[-1:] == (1001,) for shape in shapes))

    with Callback(posttask=count):
        x = xr.DataArray(samples, {"site": ["a", "b"]}, ("site", "step"))
        call(x).compute(scheduler="sync")
    assert max(held) <= 4
    assert len(held) > 2 * 40
