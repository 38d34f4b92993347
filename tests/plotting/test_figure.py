import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xautocorr
from benchmarks import processes, simulation
from tests.support import ar

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sweep():
    chains = [ar(alpha, 20_000, 2) for alpha in (0.5, 0.9, 0.99999)]
    return xr.concat(chains, xr.Variable("T", [3.0, 2.0, 1.0]))


def texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(matplotlib.text.Text)]


def test_the_panels_show_the_result():
    chain = ar(0, 10**6) + 0.1 * ar(0.999, 10**6, seed=1)
    result = chain.autocorr.spectrum()
    curve, spectrum = chain.autocorr.plot().axes
    assert any(np.array_equal(line.get_ydata(), result.tau_fit) for line in curve.lines)
    # One per cent of the variance, but nearly all of tau_int.
    x, y = spectrum.collections[0].get_paths()[0].vertices.T
    assert 500 < x[y.argmax()] < 2000 < spectrum.get_xlim()[1]
    assert y.max() > 0.2 * spectrum.get_ylim()[1]
    assert spectrum.get_xscale() == "log"


def test_hue_col_and_flags(sweep):
    figure = sweep.autocorr.plot("step", hue="T", col="replica")
    assert [ax.get_title() for ax in figure.axes] == [
        "x, replica = 0",
        "x, replica = 1",
        "",
        "",
    ]
    flagged = [text for text in texts(figure) if "too short" in text]
    assert [text[:6] for text in flagged] == ["T = 1:"] * 2


def test_each_panel_alone(sweep):
    result = sweep[0, 0].autocorr.spectrum()
    figure, (left, right) = plt.subplots(1, 2)
    assert xautocorr.plot(result, panel="spectrum", ax=left) is figure
    xautocorr.plot(result, ax=right)
    assert (left.get_xlabel(), right.get_xlabel()) == (
        "timescale (samples)",
        "bin size (samples)",
    )


def test_a_heat_map_follows_the_timescale(sweep):
    figure = sweep.autocorr.plot("step", replica_dim="replica", heatmap="T")
    (image,) = figure.axes[0].collections
    edges = np.asarray(image.get_coordinates())[:, 0, 1]
    peaks = np.exp(np.log(edges[1:] * edges[:-1]) / 2 @ image.get_array().data)
    np.testing.assert_allclose(peaks[1:], [9.5, 1.44], rtol=0.4)
    assert "flagged" in texts(figure)


@pytest.mark.parametrize("options", [{}, {"hue": "variable"}, {"heatmap": "variable"}])
def test_odd_names_and_series_without_an_answer(options):
    x = ar(0.5, 1000)
    run = xr.Dataset({r"$\no{$": x, "_hidden": x * 0, "none": x * np.nan})
    found = " ".join(texts(run.autocorr.plot(**options)))
    assert all(name in found for name in run)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hue": "beta"}, "no dimension"),
        ({"panel": "both"}, "panel must"),
        ({"heatmap": "T"}, "2 heat maps"),
    ],
)
def test_a_wrong_call(sweep, options, message):
    with pytest.raises(ValueError, match=message):
        sweep.autocorr.plot("step", **options)


def test_a_summary_cannot_be_drawn(sweep):
    with pytest.raises(TypeError, match="result of spectrum"):
        xautocorr.plot(sweep.autocorr.summary("step"))


def test_without_matplotlib(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"xautocorr\[plot\]"):
        sweep.autocorr.plot("step")


def test_modes_are_drawn_with_their_intervals():
    chain = simulation.draw(processes.oscillator(25, 3), 50_000, 1, 0)[0]
    result, found = chain.autocorr.spectrum(), chain.autocorr.modes()
    limits = [found.timescale_lower[0], found.timescale_upper[0]]
    for figure in (chain.autocorr.plot(), xautocorr.plot(result, modes=found)):
        _, _, (across, _) = figure.axes[1].containers[0]
        np.testing.assert_allclose(across.get_segments()[0][:, 0], limits)
        assert {"oscillating", f"period {1 / found.frequency[0]:.3g}"} <= {
            *texts(figure)
        }
        (band,) = figure.axes[0].patches
        assert band.get_y() == result.tau_int_lower
    with pytest.raises(ValueError, match="result of modes"):
        xautocorr.plot(result, modes=result)
