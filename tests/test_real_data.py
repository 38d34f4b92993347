"""Other codes' output, against the references that come with it."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, flags
from xautocorr import Status, open_table


def assert_agrees(result, tau_int):
    """A reference is an estimate too, and no better than ours."""
    assert abs(result.tau_int - tau_int) < 2 * np.sqrt(2) * result.tau_int_error


@pytest.mark.parametrize(
    ("pattern", "shape", "names"),
    [
        ("stan-bernoulli/bern?.csv", (4, 1000, 8), ["lp__", "theta"]),
        ("stan-blocker/blocker.?.csv", (2, 1000, 52), ["d", "mu.22"]),
        ("cobaya-gauss/*.txt", (2, 1666, 8), ["weight", "chi2__norm"]),
        ("qmcpack-diamond-dmc/*.dat", (1, 10_000, 11), ["LocalEnergy", "AcceptRatio"]),
        (
            "gromacs-benzene/*.bz2",
            (1, 4001, 7),
            ["dH/dλ fep-lambda = 0.0000", "pV (kJ/mol)"],
        ),
        ("openmm-mixture/*.csv", (1, 5000, 7), ["Density (g/mL)", "Speed (ns/day)"]),
        ("plumed-muller-brown/COLVAR", (1, 5001, 10), ["p.x", "uwall.force2"]),
    ],
)
def test_every_text_file_opens_with_its_names(data, pattern, shape, names):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".* is taken literally")
        run = open_table(sorted(data.glob(pattern)))
    assert (run.sizes["replica"], run.sizes["step"], len(run)) == shape
    assert set(names) <= set(run)


@pytest.mark.filterwarnings("ignore:.* is taken literally")
def test_qmcpack_written_to_zarr_in_uneven_pieces(data, tmp_path):
    run = open_table(next(data.glob("qmcpack-diamond-dmc/*.dat")))[["LocalEnergy"]]
    pieces = [
        run.isel(step=slice(*ends)) for ends in [(0, 777), (777, 778), (778, None)]
    ]
    pieces[0].to_zarr(tmp_path, consolidated=False)
    for piece in pieces[1:]:
        piece.to_zarr(tmp_path, append_dim="step", consolidated=False)
    archive = xr.open_zarr(tmp_path, consolidated=False)
    result = archive.LocalEnergy.autocorr.spectrum(dim="step", discard=2).compute()
    assert result.average == approx(-10.531583, abs=5e-7)
    assert result.std_error == approx(0.000265, rel=0.1)
    assert result.status == 0


def test_stan_bernoulli(data):
    run = open_table(sorted(data.glob("stan-bernoulli/bern?.csv")))
    result = run.autocorr.summary("step", replica_dim="replica")
    assert_agrees(result["theta"], 4000 / 1377.5)
    assert result["theta"].std_error == approx(0.003275, rel=0.1)
    assert flags(result["divergent__"]) == Status.CONSTANT


def test_stan_blocker(data):
    run = open_table(sorted(data.glob("stan-blocker/blocker.?.csv")))
    reference = pd.read_csv(data / "stan-blocker/reference_posterior.csv", index_col=0)
    result = run[list(reference.index)].autocorr.summary("step", replica_dim="replica")
    table = xautocorr.to_table(result).set_index("variable")
    assert_agrees(result["d"], 2000 / 467.4)
    deviation = (table.tau_int - 2000 / reference.ess_raw) / table.tau_int_error
    assert (abs(deviation) < 2 * np.sqrt(2)).mean() > 0.9
    assert (table.std_error / reference.mcse_mean).median() == approx(1, abs=0.1)


def test_gromacs(data):
    run = open_table(data / "gromacs-benzene/dhdl.xvg.bz2")
    result = run["dH/dλ fep-lambda = 0.0000"].autocorr.summary()
    assert_agrees(result, 1.056)
    assert (result.sample_spacing, result.sample_spacing_units) == (10, "ps")


def test_plumed(data):
    result = open_table(data / "plumed-muller-brown/COLVAR")["p.y"].autocorr.summary()
    for peer in (46, 58, 60):
        assert_agrees(result, peer)


def test_lammps_volume_rings(data):
    with open(data / "lammps-kim/lmp_T293.15.log") as log:
        rows = [w for w in map(str.split, log) if len(w) == 11 and w[0].isdigit()]
    volume = xr.DataArray(list({row[0]: float(row[7]) for row in rows}.values()))
    found = volume.autocorr.modes(discard="auto")
    mode = found.isel(mode=found.weight.argmax("mode"))
    settled = volume.values[2000:] - volume.values[2000:].mean()
    peak = np.argmax(abs(np.fft.rfft(settled))) / len(settled)
    assert mode.weight > 0.8
    assert mode.frequency_lower < peak < mode.frequency_upper < 1.1 * peak
    assert volume.autocorr.spectrum(discard="auto").weight_oscillating > 0.8


def test_openmm_is_not_passed_as_healthy(data):
    run = open_table(data / "openmm-mixture/openmm_statistics.csv")
    assert flags(run["Potential Energy (kJ/mole)"].autocorr.summary()) & (
        Status.TOO_SHORT | Status.DRIFT
    )


def test_arviz_as_a_tree(data):
    path = data / "arviz-centered-eight/centered_eight.nc"
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        result = tree.autocorr.spectrum(dim="draw", replica_dim="chain")
        assert result["posterior/tau"].average == approx(tree["posterior/tau"].mean())
    assert result["posterior/theta"].tau_int.dims == ("school",)
    assert "observed_data" not in result
    # From arviz.ess(method="identity").
    assert_agrees(result["posterior/mu"], 2000 / 264.7)
    assert_agrees(result["posterior/tau"], 2000 / 134.9)


@pytest.mark.parametrize(("name", "stored"), [("E", 1.876814), ("m", 14.453728)])
def test_alps(data, name, stored):
    with h5py.File(data / "alps-ising/testfile.h5") as file:
        group = file[f"simulation/results/{name}/timeseries"]
        s, q, n = (group["logbinning" + end][:] for end in ("", "2", "_counts"))
    average = s / 2 ** np.arange(len(n)) / n
    variance = (q / n - average**2) * n / np.maximum(n - 1, 1)
    result = xautocorr.from_binning(variance, n, average[0]).spectrum()
    squared_error = result.bin_variance / result.n_bins
    assert (squared_error[5] / squared_error[0] - 1) / 2 == approx(stored, abs=1e-6)
    # ALPS takes the ratio of the counts for the bin size, though some samples are in no
    # complete bin.
    assert result.tau_naive[5] == approx(1 + 2 * stored, rel=32 / n[0])
    assert result.weight.sum() > 0.5
    assert result.tau_int + 2 * result.tau_int_error > 1 + 2 * stored


@pytest.mark.filterwarnings("ignore:.* is taken literally")
def test_cobaya_weighted_chains(data):
    run = open_table(sorted(data.glob("cobaya-gauss/*.txt")))
    options = {"dim": "step", "replica_dim": "replica", "discard": "auto"}
    for x in (run.x0, run.x1):
        mean = x.autocorr.reweight(run.weight, **options)
        sums = xr.Dataset(
            {"w": run.weight, "x": run.weight * x, "x2": run.weight * x**2}
        )
        variance = sums.autocorr.propagate(
            lambda a: a.x2 / a.w - (a.x / a.w) ** 2, **options
        )
        assert abs(mean.value) < 3 * mean.std_error < 0.3
        assert abs(variance.value - 1) < 3 * variance.std_error < 0.4


def test_red_equilibration(data):
    runs = xr.DataArray(
        np.load(data / "red-equilibration/example_timeseries.npy"), dims=("run", "step")
    )
    assert flags(runs.mean("run").autocorr.summary()) & (
        Status.DRIFT | Status.TOO_SHORT
    )
    result = runs.mean("run").autocorr.summary(discard="auto")
    # The cuts that come with the data are 398 and 877.
    assert 300 < result.n_discarded < 900
    assert_agrees(result, 4.2)
