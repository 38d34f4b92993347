"""The figure that `plot` draws without options."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.support import ar
from xautocorr.cli.figure_rows import overview
from xautocorr.cli.jobs import Job, as_tree
from xautocorr.readers.runs import Run
from xautocorr.states.report import plot_report

X = ar(0.5, 2000, 2)


def overview_of(run, pooled=(), discard=0):
    job = Job(Run({"/": run}, "step", ""), pooled, discard)
    return overview(job, as_tree(job.report(plot_report())))


@pytest.mark.parametrize("pooled", [[], ["replica"]])
def test_a_row_has_the_trace_with_its_cuts_and_logarithmic_axes(pooled, through):
    x = X + 30 * (X.step < 100) * X.replica
    run = xr.Dataset({"x": x, "still": 0 * x})
    run.coords["step"] = "step", np.arange(2000) / 2, {"units": "ps"}
    found = overview_of(through(run), pooled, "auto")
    (figure,) = found.pages()
    trace, binning, modes = figure.axes
    first = trace.lines[0]
    cut = [line for line in trace.lines if line.get_linestyle() == "--"][-1]
    np.testing.assert_allclose(first.get_ydata(), x[0].values.reshape(200, -1).mean(1))
    expected = x.autocorr.burn_in("step", replica_dim=pooled)[1] / 2
    assert cut.get_xdata()[0] == expected >= 50
    assert trace.get_xlabel() == "ps"
    assert {ax.get_xscale() + ax.get_yscale() for ax in (binning, modes)} == {"loglog"}
    assert found.remark == "Constant, and not drawn: still."


def test_traces_follow_weights_and_periods():
    x = X[0]
    weights = np.exp(x).assign_attrs(xautocorr_role="weights")
    (row,) = overview_of(xr.Dataset({"x": x}, {"w": weights})).quantities
    assert row.trace.averages[0, 0] == pytest.approx(
        np.average(x[:10], weights=weights[:10])
    )
    angle = ((10 * x) % 360).assign_attrs(period=360)
    (row,) = overview_of(xr.Dataset({"x": angle})).quantities
    assert np.ptp(row.trace.averages) < 40


def test_odd_series_are_drawn():
    x = X[0]
    run = xr.Dataset({"$a_{": 1j * x, "none": x * np.nan, "spin": x > 0})
    for data in (run, run.isel(step=[0])):
        (figure,) = overview_of(data).pages()
        figure.draw_without_rendering()
        assert len(figure.axes) == 9


def test_of_very_many_the_worst_are_drawn():
    x = xr.concat([ar(0, 2000, 99), ar(0.99, 2000, 1)], "replica").rename(
        replica="site"
    )
    found = overview_of(x.to_dataset())
    assert (found.n_pages, found.quantities[0].title) == (12, "x, site = 99")


def test_pages_replace_only_pages(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xautocorr.plotting.overview.ROWS_A_PAGE", 1)
    np.savetxt("run", X.T)
    cli("plot run -o all.pdf")
    assert b"/Count 2" in Path("all.pdf").read_bytes()
    for _ in range(2):
        assert "goes on in a-2.png" in cli("plot run -o a.png").err
    Path("b-2.png").write_text("mine")
    assert "will not overwrite" in cli("plot run -o b.png", 1).err
    assert sorted(os.listdir()) == ["a-2.png", "a.png", "all.pdf", "b-2.png", "run"]
