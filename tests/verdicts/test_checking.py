import json

import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar
from xautocorr import Status


def healthy(n_series, n_steps=2000, alpha=0.0, seed=0):
    x = ar(alpha, n_steps, 4 * n_series, seed).values.reshape(n_series, 4, -1)
    return xr.DataArray(x, dims=("i", "chain", "step"), name="x")


def failing(verdict):
    findings = verdict.findings
    return dict(
        zip(
            findings.cause[findings.fails], findings.series[findings.fails], strict=True
        )
    )


def test_flags_that_chance_explains_are_only_noted():
    x = healthy(3000, 1000, 0.8)
    n_flagged = np.count_nonzero(x.autocorr.summary("step", replica_dim="chain").status)
    verdict = x.autocorr.check("step")
    assert verdict
    assert (verdict.status, verdict.longer) == (0, 1)
    assert len(verdict.findings.set_index("cause").series["CHANCE"]) == n_flagged > 0


def spike(x):
    x[1, 900] = 1e3


def gap(x):
    x[:, 5] = np.nan


def infinite(x):
    x[0, 5] = np.inf


def ramp(x):
    x += np.linspace(0, 1, x.shape[-1])


def transient(x):
    x += 5 * np.exp(-np.arange(x.shape[-1]) / 50)


def slow(x):
    x[:] = ar(0.995, x.shape[-1], 4).values


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (spike, "HEAVY_TAILS"),
        (gap, "GAPS"),
        (infinite, "NON_FINITE"),
        (ramp, "DRIFT"),
        (transient, "DRIFT"),
        (slow, "TOO_SHORT"),
    ],
)
def test_one_bad_series_among_many_fails_the_run(spoil, cause):
    x = healthy(1000)
    spoil(x.values[637])
    verdict = x.autocorr.check("step")
    assert not verdict
    assert failing(verdict) == {cause: ["x[i=637]"]}
    assert verdict.status == Status[cause]


def test_a_mild_fault_counts_if_many_series_have_it():
    verdict = healthy(300, 400, 0.93).autocorr.check("step")
    assert len(failing(verdict)["TOO_SHORT"]) > 30
    assert verdict.longer > 1


@pytest.mark.parametrize(
    "change", [lambda x: x + 0.5, lambda x: 3 * x, lambda x: 0 * x + 0.01]
)
def test_the_odd_replica_is_named_first(change, through):
    x = healthy(1000).assign_coords(chain=list("abcd"))
    x[637, 2] = change(x[637, 2])
    verdict = through(x).autocorr.check("step")
    assert failing(verdict) == {"ODD_ONE_OUT": ["x[i=637]"]}
    assert verdict.status == Status.REPLICAS_DISAGREE
    assert "chain=c differs" in repr(verdict).splitlines()[1]
    assert "the others agree" in verdict.findings.cure[0]


def test_replicas_that_disagree_without_it_or_have_no_odd_one():
    x = healthy(1)[0]
    verdict = (x + xr.DataArray([0, 0.3, -0.3, 9], dims="chain")).autocorr.check("step")
    assert list(failing(verdict)) == ["ODD_ONE_OUT", "REPLICAS_DISAGREE"]
    assert "disagree too" in verdict.findings.cure[0]
    for apart in (x + xr.DataArray([0, 0, 1, 1], dims="chain"), (x + x.chain)[:2]):
        assert list(failing(apart.autocorr.check("step"))) == ["REPLICAS_DISAGREE"]


def test_a_state_has_the_verdict_of_its_samples():
    x = healthy(20)
    x[3, 1] += 1
    tree = xr.DataTree.from_dict({"a": xr.Dataset({"x": x, "c": 0 * x[0]})})
    verdict = tree.autocorr.state("step").check(precision=0.01)
    assert repr(verdict) == repr(tree.autocorr.check("step", precision=0.01))
    assert failing(verdict)["ODD_ONE_OUT"] == ["a/x[i=3]"]
    with pytest.raises(TypeError, match="has its dimension"):
        xautocorr.check(x.autocorr.state("step"), "step")


def test_precision():
    run = xr.Dataset({"a": healthy(1)[0] + 2, "zero": 0.01 * healthy(1, seed=1)[0]})
    error = 1 / np.sqrt(8000)
    assert not run.a.autocorr.check("step", precision=0.4 * error)
    verdict = run.autocorr.check("step", precision=0.6 * error)
    assert failing(verdict) == {"PRECISION": ["zero"]}
    assert "absolute errors" in verdict.findings.cure[0]
    verdict = run.autocorr.check("step", precision={"a": error / 3})
    assert verdict.longer == approx(9, rel=0.1)
    for wrong in (0, {"a": -1}, "1%", {"b": 1}):
        with pytest.raises(ValueError, match="precision"):
            run.autocorr.check("step", precision=wrong)


def test_constants_fail_only_a_run_that_has_nothing_else():
    run = xr.Dataset({"x": healthy(1)[0], "volume": 0 * healthy(1)[0]})
    assert run.autocorr.check("step")
    assert run.volume.autocorr.check("step").status == Status.CONSTANT
    with pytest.raises(ValueError, match="no series to judge"):
        run.rename(x="a__")[["a__"]].autocorr.check("step")


def test_names_stay_text():
    verdict = healthy(1, 20)[0].rename("<b>\x1b[2J").autocorr.check("step")
    assert "&lt;b&gt;" in verdict._repr_html_()
    assert "\x1b" not in repr(verdict)
    assert json.loads(json.dumps(verdict.to_dict(), allow_nan=False))["passed"] is False


def test_one_of_a_hundred_replicas_hardly_adds_to_their_scatter_but_is_named():
    x = ar(0.5, 1000, 100)
    assert x.autocorr.check("step")
    x[63] += 7 * np.sqrt(3 / 1000) - x[63].mean()
    assert not x.autocorr.summary("step", replica_dim="replica").status
    assert x.autocorr.check("step").findings.text[0].startswith("replica=63 differs")


def test_a_copy_gets_no_other_replica_blamed():
    for seed in range(10):
        x = healthy(1, seed=seed)[0]
        x[1] = x[0].values
        assert list(failing(x.autocorr.check("step"))) == ["REPLICAS_DISAGREE"]


def test_chains_that_share_a_file_keep_their_labels():
    x = healthy(1)[0].assign_coords(file="a.nc")
    x[2] += 1
    verdict = x.autocorr.check("step")
    assert list(failing(verdict)) == ["ODD_ONE_OUT"]
    assert verdict.findings.text[0].startswith("a.nc (chain=2) differs")


@pytest.mark.parametrize("discard", [0, 100, "auto"])
def test_nan_at_the_end_and_a_lack_of_divergences_are_noted(discard):
    x = healthy(1)[0] + 9 * np.exp(-np.arange(2000) / 5) * (discard != 0)
    assert x.autocorr.check("step", discard=discard).findings.empty
    x[1] = np.nan
    findings = x.rename(step="draw").autocorr.check("draw", discard=discard).findings
    assert list(findings.cause) == ["DIVERGED", "PADDING"]
    assert findings.text[1].startswith("up to 25% NaN")


def test_a_chance_widening_among_many_series_fails_no_verdict():
    x = xautocorr.models.ar1(0.5, 1000, n_replicas=20_000, seed=[11, 1]).values ** 2
    run = xr.DataArray(x.reshape(5000, 4, -1), dims=("i", "chain", "step"))
    widest = run[2454].autocorr.summary("step", replica_dim="chain")
    assert widest.status == Status.DRIFT
    assert run[1500:].autocorr.check("step")


@pytest.mark.parametrize(
    "mislabel", [np.transpose, lambda x: x.reshape(-1, 4)], ids=["swapped", "reshaped"]
)
def test_replicas_that_follow_each_other_fail(mislabel):
    x = xr.DataArray(mislabel(ar(0.5, 1000, 4).values), dims=("chain", "step"))
    result = x.autocorr.summary("step", replica_dim="chain")
    assert Status.REPLICAS_DISAGREE in Status(result.status.item())
    verdict = x.autocorr.check("step")
    assert verdict.status == Status.REPLICAS_DISAGREE
    assert "swapped" in verdict.findings.cure[0]


def test_replicas_that_are_independent_or_whose_correlation_counts_pass():
    assert ar(0.5, 20, 1000).autocorr.check("step")
    assert ar(0.5, 300, 256).rename(step="chain", replica="step").autocorr.check("step")
