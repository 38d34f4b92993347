import json

import pytest
import xarray as xr

from tests.support import ar
from xautocorr import Status


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heat, noise = (ar(0.5, 4000, 2, seed) for seed in (1, 2))
    run = xr.Dataset({"Temp": 1.5 + heat, "E": 3 * heat + noise, "fixed": 0 * heat})
    run.to_zarr("run.zarr", consolidated=False)


def test_the_gain_stands_beside_each_average(cli):
    lines = cli("summary run.zarr --pool --known Temp=1.5").out.splitlines()
    assert lines[0].split()[:3] == ["variable", "average", "gain"]
    assert [line.split()[0] for line in lines if "×" in line] == ["E"]


def test_chains_that_are_left_apart_have_their_own_gains(cli):
    printed = cli("summary run.zarr --var E --known Temp=1.5 --format json").out
    gains = [row["gain"] for row in json.loads(printed) if row["variable"] == "E"]
    assert gains == pytest.approx([10, 10], rel=0.4)


def test_a_wrong_mean_is_named(cli):
    printed = cli("summary run.zarr --pool --known Temp=1.3 --format json")
    statuses = {row["variable"]: row["status"] for row in json.loads(printed.out)}
    assert statuses == {"E": Status.BAD_MODEL, "Temp": 0, "fixed": Status.CONSTANT}
    assert "refutes the stated mean of Temp" in printed.err
    assert "correct the stated mean" in printed.err


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--known 1.5", 2, "such as Temp=1.5"),
        ("--known Temp=nan", 2, "such as Temp=1.5"),
        ("--known Temp=1.5 --known Temp=1.4", 2, "only once"),
        ("--known T=1.5", 1, "there is no 'T'"),
        ("--known Temp=1.5 --joint", 1, "--joint cannot go with --known"),
    ],
)
def test_a_mistake_is_refused(cli, options, code, message):
    assert message in cli(f"summary run.zarr {options}", code).err
