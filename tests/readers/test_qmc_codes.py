"""The files of ALF, w2dynamics and pyerrors, against those codes' own results."""

import gzip
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pyerrors
import pytest

import xautocorr
from tests.support import approx, ar
from xautocorr import AutocorrWarning, Status, open_binning, open_run

pytestmark = pytest.mark.filterwarnings("error:(?!.* series flagged):UserWarning")


@pytest.mark.parametrize("file", ["data.h5", "Ener_scal"])
def test_alf_under_its_sign(data, file):
    run = open_run(data / "alf-hubbard/doped" / file)
    result = run.autocorr.summary("step", discard=1)
    assert result["Ener"].average == approx(6.627251, abs=5e-4)  # Its jackknife's bias.
    assert result["average_sign"].average == approx(0.588276, abs=1e-6)
    # ALF's error bar is that of independent bins.
    naive = result["Ener"].std_error / np.sqrt(result["Ener"].tau_int)
    assert naive == approx(0.119, rel=0.05)
    assert run.Ener.dtype == float
    assert run.autocorr.check("step")


def test_alf_on_its_lattice(data):
    run = open_run(data / "alf-hubbard/doped/data.h5")
    assert (run.SpinZ_eq.dims, run.beta) == (("step", "k"), 6)
    a = run.autocorr.estimate("step", discard=1)
    corner = a.SpinZ_eq.sel(k="(1, 1)π")
    assert (corner.kx, corner.ky) == (approx(np.pi), approx(np.pi))
    assert corner.autocorr.summary().value == approx(1.225242, abs=1e-4)
    # At k = 0, the background is nearly all of the density's correlation.
    connected = a.Den_eq.sel(k="(0, 0)π with background") - 8 * a.Den_eq_back**2
    assert 0 < connected.autocorr.summary().value < 0.1
    assert "(0, 0)π" not in run.k
    half = open_run(data / "alf-hubbard/half-filled/data.h5").Ener
    assert half.autocorr.summary(discard=1).average == approx(-10.014650, abs=1e-6)


def test_alf_runs_of_different_models(data):
    pattern = data / "alf-hubbard/*/data.h5"
    assert list(open_run(pattern, by="ham_u").ham_u) == [4, 8]
    with pytest.raises(ValueError, match="only runs of one system"):
        open_run(pattern)


def test_alf_as_it_is_stored(data):
    path = data / "alf-hubbard/doped/data.h5"
    assert open_run(path, sign=False).Ener.mean() == approx(3.90, abs=0.005)
    assert "obser" in open_run(path, literal=True)["Ener_scal"]
    assert "obser" in open_run(path, group="Ener_scal", sign=False)


def test_alf_observables_with_signs_of_their_own(data):
    shutil.copyfile(data / "alf-hubbard/doped/data.h5", "data.h5")
    with h5py.File("data.h5", "a") as file:
        file.copy("SpinZ_eq", "Green_tau")
        group = file["Green_tau"]
        values = np.repeat(group.pop("obser")[:], 3, axis=3)
        group["obser"], group["sign"][:] = values + np.array([0, 0.25]), 0.5
    tree = open_run("data.h5")
    green = tree["group_2/Green_tau"]
    assert (green.dims, list(green.tau)) == (("step", "tau", "k"), [0, 0.1, 0.2])
    result = tree.autocorr.summary("step")
    np.testing.assert_allclose(result["group_2/Green_tau"].average.imag, 0.5)
    assert result["Ener"].average == approx(6.62, abs=0.01)


def results_of_alf(path, n_indices):
    """Read the points of ALF's own analysis, and the values at each."""
    rows = [[float(x) for x in line.split()] for line in path.read_text().splitlines()]
    points = np.array([row for row in rows if len(row) == 2])
    values = [complex(*row[n_indices::2]) for row in rows if len(row) > 2]
    return points, np.reshape(values, (len(points), -1))


def test_alf_with_two_orbitals(data):
    folder = data / "alf-layouts/honeycomb"
    momenta, expected = results_of_alf(folder / "Green_eqJK", 2)
    green = open_run(folder / "data.h5").Green_eq
    assert green.dims == ("step", "orbital", "orbital_2", "k")
    np.testing.assert_allclose(np.c_[green.kx, green.ky], momenta, atol=1e-12)
    average = green.autocorr.summary("step", discard=1).average
    assert average.isel(orbital=0, orbital_2=1, k=0) == approx(0.480 + 0.278j, abs=1e-3)
    np.testing.assert_allclose(average.values.reshape(4, -1).T, expected, atol=1e-9)


def test_alf_with_a_local_observable(data):
    folder = data / "alf-layouts/pinned"
    sites, expected = results_of_alf(folder / "SpinZ_localJ", 1)
    spin = open_run(folder / "data.h5").SpinZ_local
    assert (spin.dims, spin.site[0]) == (("step", "site"), "(-1, 0)")
    np.testing.assert_allclose(np.c_[spin.x, spin.y], sites)
    average = spin.autocorr.summary("step", discard=1).average
    np.testing.assert_allclose(average, expected[:, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("renyi_entropie", "Ener_exp_minus_S"),
        ("Mutual_Information ", "Ener_exp_minus_S"),
        ("cumulant", "Ener_before_cumulant"),
    ],
)
def test_alf_bins_that_are_not_yet_the_observable(data, mode, name):
    for file in ("data.h5", "Ener_scal"):
        shutil.copyfile(data / "alf-hubbard/doped" / file, file)
    Path("Ener_scal_info").write_text(f"====== Analysis Mode ======\n{mode}\n")
    with h5py.File("data.h5", "a") as file:
        file["Ener_scal"].attrs["analysis_mode"] = np.bytes_(mode)
    for run in (open_run("data.h5"), open_run("Ener_scal")):
        assert "Ener" not in run
        average = run[name].autocorr.summary("step", discard=1).average
        assert average == approx(6.627251, abs=5e-4)


@pytest.mark.parametrize(("channel", "n_times"), [("PH", 5), ("P_PH", 4)])
def test_alf_folds_the_particle_hole_channel(data, channel, n_times):
    shutil.copyfile(data / "alf-layouts/pinned/data.h5", "data.h5")
    pairs = np.random.default_rng(0).normal(size=(40, 1, 1, n_times, 8, 2))
    with h5py.File("data.h5", "a") as file:
        file.copy("SpinZ_eq", "SpinZ_tau")
        del file["SpinZ_tau/obser"]
        file["SpinZ_tau/obser"] = pairs
        file["SpinZ_tau"].attrs["Channel"] = np.bytes_(channel)
    folded = open_run("data.h5", sign=False).SpinZ_tau
    assert folded.dims == ("step", "tau_folded", "k")
    np.testing.assert_allclose(folded.tau_folded, [0, 0.1, 0.2][: n_times - 2])
    # The momenta have kx = −π/2, 0, π/2 and π, each with ky = 0 and π.
    stored, opposite = pairs[:, 0, 0] @ [1, 1j], [4, 5, 2, 3, 0, 1, 6, 7]
    for t in range(n_times - 2):
        expected = (stored[:, t] + stored[:, -1 - t, opposite].conj()) / 2
        np.testing.assert_allclose(folded[:, t], expected)


def test_alf_in_an_unknown_layout(data):
    shutil.copyfile(data / "alf-layouts/pinned/data.h5", "data.h5")
    with h5py.File("data.h5", "a") as file:
        file["SpinZ_local/lattice"].attrs["L1"] = [6.0, 0.0]
    with pytest.raises(ValueError, match=r"SpinZ_local has no layout.*literal=True"):
        open_run("data.h5")


@pytest.mark.parametrize(
    ("average_sign", "names"),
    [(1, {"E", "Sign * m"}), (0.5, {"E (sign not applied)", "Sign * m"})],
)
def test_alps_names_what_lacks_its_sign(data, average_sign, names):
    shutil.copyfile(data / "alps-ising/testfile.h5", "run.h5")
    with h5py.File("run.h5", "a") as file:
        results = file["simulation/results"]
        results.move("m", "Sign * m")
        results.move("|m|", "Sign")
        sign = results["Sign/timeseries"]
        sign["logbinning"][0] = average_sign * sign["logbinning_counts"][0]
    assert set(open_binning("run.h5")) == {"Sign", *names}


def test_alps_drift_shows_in_its_linear_bins(data):
    shutil.copyfile(data / "alps-ising/testfile.h5", "run.h5")
    assert not open_binning("run.h5")["E"].summary().status & Status.DRIFT
    with h5py.File("run.h5", "a") as file:
        file["simulation/results/E/timeseries/data"][:4] += [200, 100, 50, 25]
    assert open_binning("run.h5")["E"].summary().status & Status.DRIFT


def test_w2dynamics(data):
    path = data / "w2dynamics-bethe/bethe-4ranks.hdf5"
    result = open_binning(path)["gtau"].spectrum()
    assert result.weight.dims == ("band", "spin", "tau", "timescale")
    assert (result.n_samples == 4 * 300_000).all()
    assert not open_binning(path)["gtau"].summary().status.any()
    two = result.isel(band=0, spin=0, tau=[0, 5])
    np.testing.assert_allclose(two.average, [0.319416, 0.055095], atol=1e-6)
    # The code's own times are those of the paper's fit to all levels, which is noisy.
    paper = open_binning(path)["gtau"].spectrum("gls", min_bins=2)
    paper = paper.isel(band=0, spin=0, tau=[0, 5])
    np.testing.assert_allclose(paper.tau_int, [212, 64], rtol=0.03)
    assert (abs(two.tau_int - paper.tau_int) < paper.tau_int_error).all()
    # The ranks' scatter, in 40 bins of 3 degrees of freedom each, is good to 7%.
    with h5py.File(path) as file:
        scatter = file["dmft-001/ineq-001/gtau/error"][:]
    assert np.sqrt(((scatter / result.std_error) ** 2).mean()) == approx(1, abs=0.2)
    single = open_binning(path.with_name("bethe-1rank.hdf5"))["gtau"].summary()
    assert (single.std_error / result.std_error).median() == approx(2, rel=0.15)


def test_what_w2dynamics_did_not_record(data):
    shutil.copyfile(data / "w2dynamics-bethe/bethe-4ranks.hdf5", "run.hdf5")
    with pytest.raises(ValueError, match=r"w2dynamics.* open_binning"):
        open_run("run.hdf5")
    with pytest.raises(ValueError, match="no iteration 'dmft-002', only dmft-001"):
        open_binning("run.hdf5", group="dmft-002")
    with h5py.File("run.hdf5", "a") as file:
        del file[".environment"].attrs["PMI_SIZE"]
    with pytest.warns(AutocorrWarning, match="how many ranks"):
        table = open_binning("run.hdf5")["gtau"]
    result = table.summary()
    assert (result.status == Status.UPPER_LIMIT).all()
    assert result.std_error[0, 0, 0] == approx(2 * 0.0046, rel=0.2)
    with h5py.File("run.hdf5", "a") as file:
        del file["dmft-001/ineq-001/gtau-blocks"]
    with pytest.raises(ValueError, match="AccumGtau = 2"):
        open_binning("run.hdf5")


def changed_w2dynamics(data, name, changes):
    """Summarise a copy of a file in which some quantities have other values."""
    shutil.copyfile(data / f"w2dynamics-bethe/bethe-{name}.hdf5", "run.hdf5")
    with h5py.File("run.hdf5", "a") as file:
        for quantity, (where, value) in changes.items():
            file[f"dmft-001/ineq-001/{quantity}"][where] = value
    return open_binning("run.hdf5")["gtau"].summary()


def test_w2dynamics_with_a_sign_problem(data):
    plain = changed_w2dynamics(data, "4ranks", {})
    changes = {"sign/value": ((), 0.5), "sign/error": ((), 0.01)}
    signed = changed_w2dynamics(data, "4ranks", changes)
    # With 3 degrees of freedom, Student's t needs 3.307 error bars in place of 2.
    expected = (plain.std_error + plain.average * 0.01 * 3.307 / 2) / 0.5
    np.testing.assert_allclose(signed.std_error, expected, rtol=1e-3)
    assert not signed.status.any()
    with pytest.warns(AutocorrWarning, match="noise of the average sign"):
        single = changed_w2dynamics(data, "1rank", {"sign/value": ((), 0.5)})
    assert (single.status & Status.TOO_SHORT).all()


def test_w2dynamics_ranks_that_disagree(data):
    result = changed_w2dynamics(data, "4ranks", {"gtau/error": ((0, 1, 3), 0.03)})
    assert np.count_nonzero(result.status) == 1
    assert result.status[0, 1, 3] == Status.REPLICAS_DISAGREE
    assert result.std_error[0, 1, 3] == approx(0.03)


def observable(mean, names=("A|r0", "A|r1"), idl=(range(1, 401, 2), range(5, 305, 2))):
    samples = [
        mean + ar(0.5, len(own), seed=mean + k).values for k, own in enumerate(idl)
    ]
    return pyerrors.Obs(samples, list(names), idl=list(idl))


@pytest.mark.parametrize("packed", [True, False])
def test_pyerrors_replicas_of_unequal_length(packed):
    corr = pyerrors.Corr([observable(3), None, observable(1)])
    pyerrors.input.json.dump_to_json(corr, "c", gz=packed)
    run = open_run("c.json" + ".gz" * packed)
    assert (run.c.dims, list(run.replica)) == (
        ("replica", "step", "t"),
        ["A|r0", "A|r1"],
    )
    assert run.c.count("step").values.tolist() == [[200, 0, 200], [150, 0, 150]]
    found = run.c.autocorr.estimate("step", replica_dim="replica").autocorr.summary()
    np.testing.assert_allclose(found.value[::2], [corr[0].value, corr[2].value])


@pytest.mark.parametrize("second_start", [5, 801, 802, 4001])
def test_pyerrors_replicas_keep_their_numbers(second_start):
    noise, total = np.random.default_rng(0).normal(size=(2, 2200)), 0
    numbers = [range(start, start + 4400, 2) for start in (1, second_start)]
    # Two observables are equal, but are measured on shifted ranges of configurations.
    for name, kept in {"a": slice(2000), "b": slice(200, None)}.items():
        idl = [each[kept] for each in numbers]
        theirs = pyerrors.Obs(list(noise[:, kept]), ["A|r0", "A|r1"], idl=idl)
        pyerrors.input.json.dump_to_json(theirs, name)
        samples = open_run(f"{name}.json.gz")[name]
        total += samples.autocorr.estimate("step", replica_dim="replica")
    result = total.autocorr.summary()
    # Each has 4000 samples of unit variance, and they share 3600.
    assert result.std_error == approx(np.sqrt(2 * (4000 + 3600)) / 4000, rel=0.1)
    assert result.status == 0


def test_pyerrors_replicas_that_are_too_far_apart():
    idl = [range(start, start + 10) for start in (1, 10**9)]
    pyerrors.input.json.dump_to_json(observable(1, idl=idl), "x")
    with pytest.raises(ValueError, match="once its replicas are lined up"):
        open_run("x.json.gz")


def test_pyerrors_derived_observable_of_many_replicas():
    noise = np.random.default_rng(0).normal(1, 1, (128, 30))
    square = pyerrors.Obs(list(noise), [f"A|r{k}" for k in range(128)]) ** 2
    square.gamma_method()
    pyerrors.input.json.dump_to_json(square, "x")
    ours = open_run("x.json.gz").x.autocorr.summary("step", replica_dim="replica")
    assert ours.average == approx(noise.mean() ** 2)
    assert ours.std_error == approx(square.dvalue, rel=0.12)


@pytest.mark.parametrize(
    ("start", "cure"),
    [(b'{"program": "pyerrors 2", ', "fewer observables"), (b"x\n", "convert")],
)
def test_a_small_file_that_unpacks_to_gigabytes(start, cure):
    rows = gzip.compress(b"1\n" * 2**22)
    Path("run.gz").write_bytes(gzip.compress(start) + rows * 400)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"more than 256 MiB.*{cure}"):
            open_run("run.gz")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_pyerrors_dictionaries_gaps_and_several_ensembles():
    gapped = observable(5, ["B"], [[1, 2, 3, 5, 6, 7, 8]])
    pyerrors.input.json.dump_dict_to_json(
        {"a": observable(1), "b": {"c": observable(2)}}, "one"
    )
    assert list(open_run("one.json.gz")) == ["a", "b.c"]
    pyerrors.input.json.dump_to_json([observable(1), gapped], "two")
    samples = open_run("two.json.gz")["group_2/two.2"]
    assert list(samples.step[samples.isnull()[0]]) == [4]
    pyerrors.input.json.dump_to_json(observable(1) * gapped, "mixed")
    with pytest.raises(ValueError, match="does not come from one ensemble"):
        open_run("mixed.json.gz")


@pytest.mark.parametrize("name", ["f_P", "matrix_correlator_V1V1"])
def test_pyerrors_own_files(data, name):
    path = data / "pyerrors-correlators" / f"{name}.json.gz"
    theirs = pyerrors.input.json.load_json(str(path), verbose=False)
    each = np.asarray(getattr(theirs, "content", theirs), object)
    (replica,) = each.flat[0].names
    rows = [x.deltas[replica] + x.r_values[replica] for x in each.flat]
    ours = open_run(path)[name].sel(replica=replica).transpose(..., "step")
    np.testing.assert_allclose(ours, np.reshape(rows, (*each.shape, -1)), atol=1e-12)
    assert isinstance(ours.autocorr.estimate("step").data, xautocorr.Estimates)
