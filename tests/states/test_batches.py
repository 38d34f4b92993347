"""Variables that are reduced together get the results that each has alone."""

import numpy as np
import pytest
import xarray as xr

from tests.support import ar, assert_same, assert_same_state
from xautocorr.states import batches

X = ar(0.5, 1200, 3)
RUN = xr.Dataset(
    {f"x{k}": (X * (k + 1) + k).assign_attrs(units=f"u{k}") for k in range(5)}
    | {
        "count": (X > 0).astype(np.int8),
        "one": X[0].drop_vars("replica", errors="ignore"),
    }
    | {"complex": X + 1j * X**2, "turned": X.T, "holed": X.where(X.step % 50 != 7)}
)


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(batches, "_MAX_LAZY_VARIABLES", 4)
    monkeypatch.setattr(batches, "_MAX_BATCH_CHAINS", 9)


@pytest.mark.parametrize(
    "options", [{}, {"discard": "auto"}, {"period": {"x1": 9}}], ids=str
)
def test_each_variable_has_its_own_results(through, options):
    together = through(RUN).autocorr.spectrum("step", **options).compute()
    assert list(together) == list(RUN)
    for name, array in RUN.items():
        period = options.get("period", {}).get(name)
        alone = array.autocorr.spectrum("step", **options | {"period": period})
        assert_same(together[name].to_dataset(), alone)
        assert together[name].average.attrs == alone.average.attrs


def test_a_lazy_state_of_many_variables_gives_up_each(through):
    old = RUN.isel(step=slice(700)).autocorr.state("step")
    state = through(RUN).autocorr.state("step", resume=old)
    for name in ("x3", "count", "holed"):
        assert_same_state(state[name].compute(), RUN[name].autocorr.state("step"))


def test_a_changed_variable_is_named(through):
    old = RUN.autocorr.state("step")
    with pytest.raises(ValueError, match="variable 'x2'"):
        through(RUN.assign(x2=RUN.x2 + 1)).autocorr.state("step", resume=old).compute()


def test_a_large_variable_is_read_without_the_others(monkeypatch):
    monkeypatch.setattr(batches, "_MAX_SMALL_BYTES", 1000)
    lazy = RUN[["x0", "x1"]].chunk()
    graph = lazy.autocorr.summary("step")["x0"].average.data.dask
    assert lazy.x0.data.name in graph.layers
    assert lazy.x1.data.name not in graph.layers
