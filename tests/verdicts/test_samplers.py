import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import ar
from xautocorr import Status
from xautocorr.cli.main import main
from xautocorr.ranks import rank_fits


def draws(alpha=0.0, seed=0):
    return ar(alpha, 1000, 4, seed).rename(replica="chain", step="draw")


def sticky():
    """The chains stay for long in a lower tail that adds little to the variance."""
    x = np.exp(draws(seed=1) / 2)
    return x.where(draws(0.985, seed=2) > -1.5, x / 100)


def causes(verdict):
    return dict(zip(verdict.findings.cause, verdict.findings.fails, strict=True))


def command(capsys, *arguments):
    try:
        main([*map(str, arguments)])
    except SystemExit as stop:
        assert stop.code == 3  # noqa: PT017
    return capsys.readouterr().out


def fit_by(code, n_divergent):
    """One fit with the names of each code. Forty of its draws reach the limit."""
    x = draws()
    diverging = x.copy(data=np.arange(4000).reshape(4, -1) % 997 < n_divergent // 5)
    cut_short = (x.draw < 10).broadcast_like(x)
    depth, drifting = xr.where(cut_short, 10, 3), x + x.draw
    # A flag overrules a depth, whose limit may not be the usual one.
    records = {
        "ArviZ": {"diverging": diverging, "tree_depth": depth, "energy": drifting},
        "nutpie": {
            "diverging": diverging,
            "depth": 9 * depth,
            "maxdepth_reached": cut_short,
        },
        "nutpie's depth": {"diverging": diverging, "depth": depth},
        "NumPyro": {
            "diverging": diverging,
            "tree_depth": 9 * depth,
            "reached_max_tree_depth": cut_short,
        },
        "Stan": {
            "divergent__": 1.0 * diverging,
            "treedepth__": (depth + 9).assign_attrs(max_depth=19),
            "stepsize__": drifting,
        },
        "Turing": {
            "numerical_error": 1.0 * diverging,
            "tree_depth": depth,
            "step_size": drifting,
        },
    }[code]
    if code in ("Stan", "Turing"):
        return xr.Dataset({"x": x, **records})
    return xr.DataTree.from_dict(
        {
            "posterior": x.to_dataset(name="x"),
            "sample_stats": xr.Dataset(records),
            "warmup_sample_stats": xr.Dataset({"diverging": diverging | True}),
        }
    )


@pytest.mark.parametrize(
    "code", ["ArviZ", "nutpie", "nutpie's depth", "NumPyro", "Stan", "Turing"]
)
def test_what_the_sampler_reports(code):
    run = fit_by(code, 25)
    verdict = run.autocorr.check("draw")
    assert verdict.status == Status.DIVERGED
    assert causes(verdict) == {"DIVERGED": True, "TREE_DEPTH": False}
    assert verdict.findings.text[0].startswith("25 of 4000 draws")
    assert verdict.findings.text[1].startswith("40 of 4000 draws")
    assert verdict.to_dict()["n_series"] == 1
    assert run.autocorr.state("draw").check().status == Status.DIVERGED


def test_a_few_divergences_are_only_noted():
    run = fit_by("Stan", 5)
    assert causes(run.autocorr.check("draw")) == {
        "DIVERGED": False,
        "TREE_DEPTH": False,
    }
    assert not run.autocorr.check("draw", max_divergent=0)
    assert fit_by("Stan", 25).autocorr.check("draw", max_divergent=0.01)


def test_a_simulation_keeps_its_namesakes_and_is_read_once(
    monkeypatch, tmp_path, capsys
):
    monkeypatch.delattr(rank_fits, "diagnostics")
    names = ["x", "numerical_error", "acceptance_rate", "depth"]
    run = xr.Dataset({x: draws(seed=k) + 1 for k, x in enumerate(names)})
    run.rename(draw="step").to_netcdf(file := tmp_path / "run.nc")
    assert command(capsys, "check", file) == "The run passes (4 series judged).\n"
    assert "(1 series" in command(capsys, "check", file, "--var=x")
    assert "numerical_error" in command(capsys, "summary", file)


def test_ranks_fail_what_the_averages_pass():
    run = xr.Dataset({"mu": draws(), "tau": sticky()})
    assert run.autocorr.check("draw", ranks=False)
    verdict = run.autocorr.check("draw")
    assert causes(verdict) == {"RANKS": True, "DIVERGED": False}
    assert verdict.findings.series[0] == ["tau"]
    assert (verdict.status, verdict.longer > 1) == (Status.TOO_SHORT, True)
    steps = run.rename(draw="step")
    assert steps.autocorr.check("step")
    assert not steps.autocorr.check("step", ranks=True)


def test_a_chain_of_another_width_fails_by_its_ranks():
    x = draws() * xr.DataArray([1, 1, 1, 0.6], dims="chain")
    assert causes(x.autocorr.check("draw"))["RANKS"]


def test_samples_without_ranks_are_noted():
    verdict = xr.Dataset({"x": draws(), "z": 1j * draws()}).autocorr.check("draw")
    assert verdict
    assert verdict.findings.set_index("cause").series["RANKS"] == ["z"]


def test_a_state_says_that_it_has_no_ranks(tmp_path):
    draws().autocorr.state("draw").save(tmp_path / "state")
    state = xautocorr.State.load(tmp_path / "state")
    assert causes(state.check()) == {"DIVERGED": False, "RANKS": False}
    assert "are_draws" not in state.summary().attrs
    slow = draws(0.85).autocorr.state("draw")
    assert causes(slow.check())["RANKS"]
    assert slow.check(ranks=False)


@pytest.mark.parametrize(
    "route", ["", "--watch --patience=0 --interval=0.01", "--state={}"]
)
def test_the_command_judges_the_ranks_of_a_table(tmp_path, capsys, route):
    run = xr.Dataset({"tau": sticky()})
    run.to_dataframe().to_csv(file := tmp_path / "draws.csv")
    options = route.format(tmp_path / "state").split()
    verdict = json.loads(command(capsys, "check", file, "--json", *options))
    assert verdict == run.autocorr.check("draw").to_dict()


def test_summary_leaves_out_the_bookkeeping_unless_it_is_chosen(tmp_path, capsys):
    fit_by("ArviZ", 5).to_netcdf(file := tmp_path / "fit.nc")

    def shown(*options):
        text = command(capsys, "summary", file, "--pool", "--format=csv", *options)
        return [*pd.read_csv(io.StringIO(text)).variable]

    assert shown() == ["posterior/x"]
    assert shown("--var=energy") == ["sample_stats/energy"]
    assert len(shown("--group=sample_stats")) == 3


def test_real_fits_with_divergences(data, capsys):
    for file in ("arviz-centered-eight/centered_eight.nc", "misread/turing.csv"):
        run = xautocorr.open_run(data / file, quiet=True)
        verdict = run.autocorr.check("draw" if "arviz" in file else "step")
        assert verdict.status == Status.DIVERGED
    assert command(capsys, "check", data / file, "--var=mu") == f"{verdict}\n"
