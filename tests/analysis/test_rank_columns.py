"""`summary` with quantiles and ranks."""

import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import ar, assert_same
from xautocorr import AutocorrWarning, Status

X = ar(0.5, 3000, 2)
DECAY = 0.98 ** np.arange(3000)
POOLED = {"dim": "step", "replica_dim": "replica"}


@pytest.mark.parametrize("options", [{"dim": "step"}, POOLED | {"discard": "auto"}])
def test_one_table_has_the_results_of_three_calls(options, through):
    x = through(X + 9 * DECAY)
    result = x.autocorr.summary(quantiles=[0.05, 0.5], ranks=True, **options).compute()
    plain = x.autocorr.summary(**options)
    assert_same(result[list(plain)], plain)
    assert_same(result.std_dev**2, plain.variance)
    median = x.autocorr.quantile(0.5, **options).drop_vars("quantile").compute()
    for ours, theirs in {
        "": "value",
        "_error": "std_error",
        "_status": "status",
    }.items():
        assert_same(result[f"q0.5{ours}"], median[theirs])
    ranks = x.autocorr.rank_diagnostics(**options).rename(status="ranks_status")
    assert_same(result[list(ranks)], ranks)
    assert list(xautocorr.to_table(result))[-len(result) :] == list(result)


def test_it_stays_lazy(no_compute):
    result = X.chunk(step=999).autocorr.summary("step", quantiles=0.5, ranks=True)
    assert all(column.chunks for column in result.values())


def test_a_quantile_has_its_own_flags_and_shares_the_warning():
    with pytest.warns(AutocorrWarning, match="1 of 1 series.*TOO_SHORT") as caught:
        result = xautocorr.summary(X.values[0], quantiles=[0.001, 0.5])
    assert len(caught) == 1
    assert (result.status, result["q0.5_status"]) == (0, 0)
    assert (
        result.autocorr.as_estimates("q0.001").autocorr.summary().status
        == Status.TOO_SHORT
    )


def test_quantiles_take_weights_and_the_joint_cut(through):
    weighted = X.autocorr.summary(quantiles=0.5, weights=np.exp(X), **POOLED)
    assert (
        weighted["q0.5"] == X.autocorr.quantile(0.5, weights=np.exp(X), **POOLED).value
    )
    run = through(xr.Dataset({"x": X[0].variable, "e": (X[1] + 50 * DECAY).variable}))
    joint = run.autocorr.summary(joint=True, discard="auto", quantiles=0.9)[
        "x"
    ].compute()
    assert (cut := int(joint.n_discarded)) > 0
    assert joint["q0.9"] == X[0].autocorr.quantile(0.9, discard=cut).value


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"ranks": True, "weights": X**2}, "cannot honour weights; quantiles= can"),
        (X, {"quantiles": 0.5, "sign": np.sign(X)}, "cannot honour signs"),
        (X, {"quantiles": 0.5, "period": 9}, "is an angle"),
        (X * 1j, {"ranks": True}, "is complex"),
        (X, {"quantiles": [5, 95]}, "quantiles must be above 0 and below 1"),
        (X.assign_coords(std_dev=1), {"ranks": True}, "rename"),
    ],
)
def test_what_has_no_ranks_is_refused(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xautocorr.summary(data, "step", **options)


def test_a_table_for_a_paper_has_each_statistic_with_its_own_flag():
    run = xr.Dataset({"a": X, "b": 2 * X, "v": X * xr.DataArray([1, 2], dims="k")})
    with pytest.warns(AutocorrWarning, match="each have a status of their own"):
        result = run.autocorr.summary(quantiles=[0.001, 0.5], ranks=True, **POOLED)
    scalars, _, vector, _ = xautocorr.paper_table(result).split("\n\n")
    head, _, a, b = (row.replace("|", "").split() for row in scalars.splitlines())
    assert head[:5] == ["variable", "average", r"std\_dev", "q0.001", "q0.5"]
    assert [a[0], b[0], b[2]] == ["a", "b", f"{2 * X.std():.3g}"]
    assert [cell.endswith("!") for cell in b] == [name == "q0.001" for name in head]
    assert len(vector.splitlines()) == 4


def test_states_and_estimates_have_no_ranks():
    with pytest.raises(TypeError, match="need the samples"):
        xautocorr.summary(X.autocorr.state("step"), ranks=True)
    with pytest.raises(TypeError, match="estimates takes no quantiles"):
        xautocorr.summary(X.autocorr.estimate("step"), quantiles=0.5)
