"""Binary files without names for their axes, and archives that are unfinished."""

from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from xautocorr import AutocorrWarning, open_run

pytestmark = pytest.mark.filterwarnings("error::xautocorr.AutocorrWarning")

X = np.random.default_rng(0).normal(size=(200, 4, 3))
Y = X[:, 0, 0]


def hdf5(arrays, **attrs):
    with h5py.File("run.h5", "w") as file:
        for name, array in arrays.items():
            file[name] = array
        for group, own in attrs.items():
            file[group].attrs.update(own)
    return "run.h5"


def test_emcee_ends_at_its_iteration():
    chain = np.where(np.arange(200)[:, None, None] < 60, X, 0)
    arrays = {"chain": chain, "log_prob": chain[..., 0], "accepted": np.ones(4)}
    path = hdf5(
        {f"mcmc/{name}": array for name, array in arrays.items()},
        mcmc={"iteration": 60, "nwalkers": 4, "ndim": 3},
    )
    run = open_run(path, group="mcmc")
    assert run.chain.dims == ("step", "walker", "parameter")
    np.testing.assert_array_equal(run.chain, X[:60])
    assert open_run(path, group="mcmc", literal=True).sizes["step"] == 200
    own = open_run(path, group="mcmc", dim="phony_dim_1")
    assert own.log_prob.sizes == {"phony_dim_1": 60, "phony_dim_0": 4}


@pytest.mark.parametrize("dim", [None, "phony_dim_1"])
def test_the_steps_are_found_in_every_group(dim, capsys):
    arrays = {"a/beta": np.ones(5), "a/e": Y, "b/m": X[..., 0].T, "b/n": 2 * Y}
    tree = open_run(hdf5(arrays), dim=dim)
    assert tree["b/m"].sizes[dim or "step"] == tree["a/e"].sizes[dim or "step"] == 200
    assert ": a/beta" in capsys.readouterr().err


def test_groups_that_are_only_named_like_those_of_a_code():
    assert (
        open_run(hdf5({"simulation/results": X[..., 0]}))["simulation/results"].size
        == 800
    )
    Path("run.h5").unlink()
    tree = open_run(hdf5({"a/obser": Y, "a/sign": np.sign(Y), "b/e": Y}), sign=False)
    np.testing.assert_array_equal(tree["b/e"], Y)


def test_a_replaced_file_gives_its_new_samples():
    old = open_run(hdf5({"e": Y}))
    np.testing.assert_array_equal(old.e, Y)
    Path("run.h5").unlink()
    np.testing.assert_array_equal(open_run(hdf5({"e": Y + 1})).e, Y + 1)


def test_an_unclear_file_lists_its_shapes():
    with pytest.raises(
        ValueError, match=r"a \(phony_dim_0: 200\), b \(phony_dim_1: 99"
    ):
        open_run(hdf5({"a": Y, "b": Y[:99]}))


def test_groups_with_a_value_and_their_own_steps():
    arrays = {"e/value": Y, "e/step": 5 * np.arange(200), "p/value": X[:2, :, 0]}
    tree = open_run(hdf5(arrays | {"p/step": [0, 7]}))
    assert (tree["e/step"][-1], tree["p/value"].sizes["step"]) == (995, 2)


def test_the_fields_of_a_compound_type():
    table = np.rec.fromarrays([Y, 2 * Y], names=["e", "m"])
    np.testing.assert_array_equal(open_run(hdf5({"t": table}))["t.m"], 2 * Y)
    np.save("run.npy", table)
    np.testing.assert_array_equal(open_run("run.npy").m, 2 * Y)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(save, capsys):
    save("run.npz", time=np.arange(200) / 2, x=X, y=Y, beta=0.5, settings={"a": 1})
    run = open_run("run.npz")
    assert (list(run), run.x.dims[0]) == (["x", "y"], "step")
    np.testing.assert_array_equal(run.y, Y)
    said = capsys.readouterr().err
    assert "left out settings" in said
    assert ": beta" in said


def test_parquet_whole_and_damaged():
    pd.DataFrame({"sweep": 2 * np.arange(200), "y": Y, "move": "a"}).to_parquet("run")
    run = open_run("run")
    assert (list(run), run.step[-1]) == (["y"], 398)
    Path("run").write_bytes(Path("run").read_bytes()[:-20])
    with pytest.raises(ValueError, match="cannot open run as parquet"):
        open_run("run")


@pytest.mark.parametrize("version", [2, 3])
def test_arrays_that_were_appended_to_unequally(version):
    run = xr.Dataset({"a": ("step", Y), "b": ("step", Y)}, {"step": np.arange(200)})
    run.to_zarr("run", zarr_format=version, consolidated=False)
    zarr.open_array("run/a").append(Y[:50])
    with pytest.warns(AutocorrWarning) as caught:
        run = open_run("run")
    assert sorted(str(w.message)[:19] for w in caught) == [
        "run: 'b' has 200 en",
        "run: 'step' has 200",
    ]
    assert (run.a.count(), run.b.count()) == (250, 200)


def test_a_bare_zarr_array():
    zarr.save_array("bare", Y)
    np.testing.assert_array_equal(open_run("bare").bare, Y)
    xr.Dataset({"x": ("step", Y)}).to_zarr("run", consolidated=False)
    with pytest.raises(ValueError, match="one array of a group"):
        open_run("run/x")


def zeros_among_counts():
    counts = np.where(np.arange(200) % 50, (26 + Y).astype(int), 0)
    encoding = {"x": {"_FillValue": 0}}
    xr.Dataset({"x": ("step", counts)}).to_zarr("run", zarr_format=2, encoding=encoding)


def unwritten(written):
    array = zarr.create_group("run").create_array(
        "x",
        shape=20_000,
        chunks=100,
        dtype=float,
        fill_value=-1,
        dimension_names=["step"],
    )
    for where in written:
        array[where] = np.resize(Y, 20_000)[where]


def hdf5_fill():
    with h5py.File("run", "w") as file:
        file.create_dataset("x", (200,), float, fillvalue=-1)[:150] = Y[:150]


def netcdf_behind():
    with h5netcdf.File("run", "w") as file:
        file.dimensions = {"step": None}
        x = file.create_variable("x", ("step",), float)
        file.resize_dimension("step", 200)
        x[:190] = Y[:190]


@pytest.mark.parametrize(
    ("write", "count"),
    [
        (lambda: unwritten([slice(9050)]), 9050),
        (lambda: unwritten([slice(9000), slice(9100, None)]), 19_900),
        (hdf5_fill, 150),
        (netcdf_behind, 190),
    ],
)
def test_what_was_never_written_is_missing(write, count):
    write()
    assert open_run("run").x.count() == count


def test_a_fill_value_far_from_the_samples_is_refused_with_the_option():
    zeros_among_counts()
    with pytest.raises(ValueError, match=r"holds its fill value.*unwritten=.missing."):
        open_run("run")
    assert open_run("run", unwritten="missing").x.count() == 196
    assert open_run("run", unwritten="samples").x.count() == 200


def test_the_cure_for_a_fill_value_works():
    unwritten([slice(9000)])
    zarr.open_array("run/x").attrs["missing_value"] = -1
    assert open_run("run").x.count() == 9000


@pytest.mark.parametrize("as_coordinate", [True, False])
@pytest.mark.parametrize("group", [None, "a"])
def test_groups_inherit_weights(as_coordinate, group):
    parent = xr.Dataset({"w": ("step", Y**2, {"xautocorr_role": "weights"})})
    parent = parent.set_coords("w") if as_coordinate else parent
    tree = xr.DataTree.from_dict({"/": parent, "/a": xr.Dataset({"x": ("step", Y)})})
    tree.to_netcdf("run", engine="h5netcdf")
    x = open_run("run", group=group)["x" if group else "a/x"]
    assert x.autocorr.summary().average.values == pytest.approx(
        np.average(Y, weights=Y**2)
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("values", [np.sign(Y), Y > 0, (26 + Y)])
def test_absent_chunks_of_integers_are_missing(version, values):
    run = xr.Dataset({"x": ("step", values.astype(np.int16))}).chunk(20)
    run.to_zarr("run", zarr_format=version, consolidated=False)
    assert open_run("run").x.sum() == run.x.sum()
    keys = ["c/" * (version == 3) + k for k in "34"]
    for key in keys:
        Path("run/x", key).unlink()
    expected = run.x.where((run.step < 60) | (run.step >= 100))
    np.testing.assert_array_equal(open_run("run").x, expected)


def test_rare_counts_may_leave_chunks_out():
    counts = xr.Dataset(
        {"x": ("step", 1 * (np.arange(200) == 7)), "y": ("step", [0] * 200)}
    )
    counts.chunk(20).to_zarr("run", consolidated=False)
    assert zarr.open_array("run/x").nchunks_initialized == 1
    xr.testing.assert_equal(open_run("run"), counts)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_group_without_names_for_its_axes(version):
    arrays = {"beta": np.ones(5), "e": Y, "more/m": X[..., 0].T}
    group = zarr.create_group("run", zarr_format=version)
    for name, array in arrays.items():
        group.create_array(name, data=array)
    tree, same = open_run("run"), open_run(hdf5(arrays))
    for name in ("e", "more/m"):
        assert tree[name].get_axis_num("step") == same[name].get_axis_num("step")
        np.testing.assert_array_equal(tree[name], arrays[name])


def test_a_long_first_axis_may_be_the_steps():
    np.save("fields.npy", np.zeros((200, 1024)))
    with pytest.raises(ValueError, match="which dimension is that of the steps"):
        open_run("fields.npy")
    assert open_run("fields.npy", dim="dim_0").sizes["dim_0"] == 200
