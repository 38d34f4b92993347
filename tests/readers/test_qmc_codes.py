"""The files of ALF, w2dynamics and pyerrors, against those codes' own results."""

import shutil

import h5py
import numpy as np
import pyerrors
import pytest

import xautocorr
from tests.support import approx, ar
from xautocorr import AutocorrWarning, open_binning, open_run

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
    connected = a.Den_eq.sel(k="(0, 0)π") - 8 * a.Den_eq_back**2
    assert 0 < connected.autocorr.summary().value < 0.1
    half = open_run(data / "alf-hubbard/half-filled/data.h5").Ener
    assert half.autocorr.summary(discard=1).average == approx(-10.014650, abs=1e-6)


def test_alf_runs_of_different_models(data):
    pattern = data / "alf-hubbard/*/data.h5"
    assert list(open_run(pattern, by="ham_u").ham_u) == [4, 8]
    with pytest.warns(AutocorrWarning, match="only runs of one system"):
        open_run(pattern)


def test_alf_as_it_is_stored(data):
    path = data / "alf-hubbard/doped/data.h5"
    assert open_run(path, sign=False).Ener.mean() == approx(3.90, abs=0.005)
    assert "obser" in open_run(path, literal=True)["Ener_scal"]
    with pytest.warns(AutocorrWarning, match="looks like a sign"):
        assert "obser" in open_run(path, group="Ener_scal")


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
        open_binning("run.hdf5")
    with h5py.File("run.hdf5", "a") as file:
        del file["dmft-001/ineq-001/gtau-blocks"]
    with pytest.raises(ValueError, match="AccumGtau = 2"):
        open_binning("run.hdf5")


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
