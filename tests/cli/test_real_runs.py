"""Other codes' output gives its reference values with no options but a selection."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

# The files, a variable, its samples in each chain, and their average as it is known.
REFERENCES = [
    ("amber-ti/*", "TEMP(K)", [500], ["297.9839"]),
    ("arviz-centered-eight/*", "posterior/tau", [500] * 4, None),
    ("beast-primates/*", "posterior", [5001], ["-5518.2155"]),
    ("getdist/*", "x2", [5000] * 2, ["0.0986235", "0.0976752"]),
    ("gromacs-benzene/*", "pV (kJ/mol)", [4001], None),
    ("gromacs-complex/*", "dH/dλ bonded-lambda = 0.0000", [1001], ["18.3"]),
    ("gromacs-edr/*", "Potential", [4], ["-524706.0"]),
    ("ipi-pimd/*", "temperature", [101], ["103.8454"]),
    ("lammps-kim/*", "Temp", [20_001], ["290.1680"]),
    ("namd-colvars/*.log", "TEMP", [41], ["296.1271"]),
    ("namd-colvars/*.traj", "one.1", [21], ["-0.1031334"]),
    ("openmm-mixture/*", "Density (g/mL)", [5000], None),
    ("plumed-muller-brown/*", "p.y", [5001], None),
    ("qmcpack-diamond-dmc/*", "LocalEnergy", [10_000], ["-10.53170"]),
    ("qmcpack-stat/*", "LocalEnergy", [100], ["-10.460459"]),
    ("red-equilibration/*series.npy", "example_timeseries", [2625] * 5, None),
    ("stan-bernoulli/bern*", "theta", [1000] * 4, None),
    ("stan-blocker/blocker*", "d", [1000] * 2, None),
    ("stan-warmup/*", "theta", [1000], ["0.2558695"]),
]


@pytest.fixture
def summary(cli, data, monkeypatch):
    monkeypatch.chdir(data)

    def run(pattern, options=""):
        paths = " ".join(str(p.relative_to(data)) for p in sorted(data.glob(pattern)))
        out = cli(f"summary {paths} --format csv {options}").out
        return pd.read_csv(io.StringIO(out), index_col="variable")

    return run


@pytest.mark.parametrize(("pattern", "name", "counts", "averages"), REFERENCES)
def test_a_run_gives_its_reference(summary, pattern, name, counts, averages):
    rows = summary(pattern, f"--var {name}" * (" " not in name)).loc[[name]]
    assert list(rows.n_samples) == counts
    for found, text in zip(rows.average, averages or [], strict=bool(averages)):
        assert f"{found:.{len(text.partition('.')[2])}f}" == text


def test_weights_can_be_turned_off(summary):
    weighted = summary("getdist/*", "--pool").loc["x2"]
    plain = summary("getdist/*", "--pool --weights none").loc["x2"]
    np.testing.assert_allclose(
        [weighted.average, plain.average], [0.0982, 0.1261], atol=1e-4
    )


def test_cobaya_finds_its_target(summary):
    rows = summary("cobaya-gauss/*", "--pool --discard auto").loc[["x0", "x1"]]
    assert (abs(rows.average) < 3 * rows.std_error).all()
    np.testing.assert_allclose(rows.variance, 1, atol=0.15)


def test_every_observable_of_qmcpack_whatever_the_dimension(summary):
    assert len(summary("qmcpack-stat/*")) == 9
    assert len(summary("qmcpack-stat/*", "--dim phony_dim_0")) == 9


def test_alps_from_its_binning_sums(summary, cli):
    rows = summary("alps-ising/*")
    assert abs(rows.tau_int["E"] - (1 + 2 * 1.876814)) < 2 * rows.tau_int_error["E"]
    assert rows.status["m"]
    assert (
        "cannot take --discard"
        in cli("summary alps-ising/testfile.h5 --discard 5", 1).err
    )


@pytest.mark.parametrize("flag", ["--joint", "--ranks", "--quantiles 0.5"])
def test_alps_names_the_flag_that_needs_samples(summary, cli, flag):
    error = cli(f"summary alps-ising/testfile.h5 {flag}", 1).err
    assert f"cannot take {flag.split()[0]}" in error


def test_the_speed_of_openmm_sets_no_cut(summary):
    rows = summary("openmm-mixture/*", "--discard auto --joint")
    assert list(rows.n_discarded > 0) == list(rows.left_out) == [False] * 6 + [True]


def test_alf_shows_its_sign_also_after_conversion(summary, cli, tmp_path):
    rows = summary("alf-hubbard/doped/data.h5", "--var Ener --discard 1")
    assert rows.average.round(2).to_dict() == {"Ener": 6.63, "average_sign": 0.59}
    cli(f"convert alf-hubbard/doped/data.h5 --output {tmp_path}/run.zarr")
    out = cli(f"summary {tmp_path}/run.zarr --var Ener --discard 1 --format csv").out
    again = pd.read_csv(io.StringIO(out), index_col="variable")
    np.testing.assert_allclose(again.std_error, rows.std_error)
    cli(f"plot alf-hubbard/doped/Ener_scal --discard auto --output {tmp_path}/a.png")
    cli("check alf-hubbard/doped/data.h5")


def test_w2dynamics_has_a_spectrum_for_each_bin_of_tau(summary, cli, tmp_path):
    assert len(summary("w2dynamics-bethe/*4ranks.hdf5")) == 2 * 20
    cli(f"spectrum w2dynamics-bethe/bethe-1rank.hdf5 --output {tmp_path}/s.zarr")
    stored = xr.open_zarr(tmp_path / "s.zarr", group="gtau", consolidated=False)
    assert stored.weight.dims == ("band", "spin", "tau", "timescale")
