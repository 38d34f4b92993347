import pytest
import xarray as xr

from tests.support import ar
from xautocorr.cli import outputs

RUN = ar(0.5, 300, 2).assign_coords(replica=[3, 4], beta=0.5).to_dataset()
NOTES = xr.Dataset({"mine": ("n", [1, 2])})


@pytest.fixture
def earlier(tmp_path):
    result = xr.DataTree.from_dict({"a/b": RUN}).autocorr.spectrum("step")
    outputs.write_store(result, tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize(
    "add",
    [
        lambda out: (out / "notes.txt").write_text("mine"),
        lambda out: (out / "a/b/x/tau_int/notes.txt").write_text("mine"),
        lambda out: NOTES.to_zarr(out, group="fits", mode="a", zarr_format=2),
        lambda out: NOTES.to_zarr(out, group="a/b/x", mode="a", zarr_format=2),
    ],
)
def test_what_was_added_to_a_result_is_not_deleted(earlier, add):
    add(earlier)
    before = sorted(earlier.parent.rglob("*"))
    with pytest.raises(FileExistsError, match=r"holds (.*notes|fits|.*mine)"):
        outputs.store_path(str(earlier), [])
    with pytest.raises(FileExistsError):  # It was added during the analysis.
        outputs.write_store(xr.DataTree(), earlier)
    assert sorted(earlier.parent.rglob("*")) == before


def test_an_untouched_result_is_replaced(earlier):
    (earlier / ".DS_Store").write_text("icons")
    target = outputs.store_path(str(earlier), [])
    outputs.write_store(RUN.autocorr.spectrum("step"), target)
    assert list(xr.open_datatree(target, engine="zarr").children) == ["x"]


def test_a_result_that_does_not_list_its_parts_is_kept(tmp_path):
    result = RUN.autocorr.spectrum("step")
    result.attrs["xautocorr_version"] = "0.1.0"
    result.to_zarr(tmp_path / "out", zarr_format=2)
    with pytest.raises(FileExistsError, match="does not list its parts; remove it"):
        outputs.store_path(str(tmp_path / "out"), [])


def test_a_stored_state_is_not_taken_for_samples(cli, tmp_path):
    ar(0.5, 1000).autocorr.state().save(tmp_path / "state.zarr")
    assert "State.load" in cli(f"summary {tmp_path}/state.zarr", 1).err
