import json
import zipfile

import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import ar
from xautocorr import load_estimates


@pytest.fixture(scope="module")
def c():
    x = (ar(0.5, 100_000, 40) + 3).rename(replica="t").assign_coords(t=np.arange(40.0))
    x[7, 500] = np.nan
    return x.autocorr.estimate("step")


def assert_same_estimates(found, expected):
    xr.testing.assert_allclose(found.autocorr.summary(), expected.autocorr.summary())


def test_every_container_comes_back(c, tmp_path):
    grid = (c[:2] * c[2:5].rename(t="a/b c")).stack(z=[...])
    tables = xr.Dataset(
        {"c": c.assign_attrs(units="eV"), "z": c.sum() * 1j, "plain": ("n", [1, 2])},
        {"when": np.datetime64("2020-01-01"), "name": "run"},
        {"beta": 6.0},
    )
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"a": 1}), "a/b": tables})
    with_input = (c.shift(t=1) * xautocorr.external(2.0, 0.1, "a")).rename("m")
    for data in (grid, tables, tree, with_input):
        data.autocorr.save(tmp_path / "e")
        back = load_estimates(tmp_path / "e")
        assert_same_estimates(back, data)
        xr.testing.assert_identical(back, data)


def test_correlations_survive_between_files_that_are_small(c, tmp_path):
    first, rest = c[:10].sum(), c[5:].sum()
    first.autocorr.save(tmp_path / "first")
    rest.autocorr.save(tmp_path / "rest")
    back = load_estimates(tmp_path / "first") - load_estimates(tmp_path / "rest")
    found, expected = (x.autocorr.summary() for x in (back, first - rest))
    xr.testing.assert_allclose(found.tau_int, expected.tau_int, rtol=1e-3)
    assert (back - (first - rest)).autocorr.summary().std_error < 1e-12
    assert not (load_estimates(tmp_path / "rest") - rest).autocorr.summary().std_error
    assert (
        load_estimates(tmp_path / "first").autocorr.summary().status
        == first.autocorr.summary().status
    )
    assert (tmp_path / "rest").stat().st_size < 40_000


def test_damage_is_named_or_harmless(c, tmp_path):
    path = tmp_path / "e"
    c[0].autocorr.save(path)
    whole = path.read_bytes()
    cuts = [whole[:n] for n in (0, 100, len(whole) // 2, len(whole) - 9)]
    places = [*range(0, len(whole), 397), *range(len(whole) - 900, len(whole), 13)]
    flips = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in places]
    messages = []
    for content in cuts + flips:
        path.write_bytes(content)
        try:
            assert_same_estimates(load_estimates(path), c[0])
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(flips) / 2
    assert all("damaged" in message for message in messages)


def test_a_newer_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "e", "w") as archive:
        archive.writestr("xautocorr-estimates.json", json.dumps({"version": 3}))
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        load_estimates(tmp_path / "e")


def test_a_failed_save_loses_nothing(c, tmp_path, monkeypatch):
    (tmp_path / "notes").write_text("mine")
    for foreign in (tmp_path / "notes", tmp_path):
        with pytest.raises(FileExistsError, match="holds no estimates"):
            c.autocorr.save(foreign)
    c[0].autocorr.save(tmp_path / "e")

    def full(*args, **keywords):
        raise OSError("the disk is full")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="disk is full"):
        c.autocorr.save(tmp_path / "e")
    assert_same_estimates(load_estimates(tmp_path / "e"), c[0])
    assert sorted(file.name for file in tmp_path.iterdir()) == ["e", "notes"]
