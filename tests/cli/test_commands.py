import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import ar, assert_same
from xautocorr.formatting import with_error, with_interval

RUN = xr.Dataset(
    {
        "x": ar(0.5, 3000, 2),
        "time_taken": ar(0, 3000, 2, seed=1).assign_attrs(units="seconds"),
    }
)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    RUN.chunk(step=700).to_zarr("run.zarr", consolidated=False)


def rows(cli, line):
    return json.loads(cli(f"summary {line} --format json").out)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-10.531583, 0.000268, "-10.53158(27)"),
        (1234.5, 99.6, "1.23(10)e+03"),
        (0.0004, 0.0996, "0.00(10)"),
        (-0.0004, 0.03, "0.000(30)"),
        (12.34, 5.6, "12.3(5.6)"),
        (25553.2, 18, "25553(18)"),
        (1e-300, 1e-302, "1.000(10)e-300"),
        (0.1, 0, "0.1"),
        (1 - 2j, 0.5, "1.00(50)-2.00(50)j"),
    ],
)
def test_errors_in_brackets(value, error, text):
    assert with_error(value, error) == text


def test_modes_and_intervals_are_printed(cli):
    found = RUN.x.autocorr.modes("step", replica_dim="replica").isel(mode=0)
    line = "modes run.zarr --replica-dim replica"
    table = cli(line).out
    limits = (found[f"timescale{end}"].item() for end in ("", "_lower", "_upper"))
    assert with_interval(*limits) in table
    assert "white noise" in table
    printed = {
        row["variable"]: row for row in json.loads(cli(f"{line} --format json").out)
    }
    assert printed["x"]["timescale"] == pytest.approx(found.timescale.item())
    assert printed["time_taken"]["n_modes"] == 0
    row = rows(cli, "run.zarr --var x")[0]
    limits = (row[f"tau_int{end}"] for end in ("", "_lower", "_upper"))
    assert with_interval(*limits) in cli("summary run.zarr --var x").out


def test_csv_and_json_have_the_columns_of_the_summary(cli):
    expected = xautocorr.to_table(RUN[sorted(RUN)].autocorr.summary("step"))
    printed = csv.DictReader(io.StringIO(cli("summary run.zarr --format csv").out))
    for found in (rows(cli, "run.zarr"), list(printed)):
        found.sort(key=lambda row: row["variable"])
        assert list(found[0]) == list(expected.columns)
        np.testing.assert_allclose(
            [float(row["tau_int"]) for row in found], expected.tau_int
        )


@pytest.mark.parametrize(
    ("path", "write"),
    [
        ("v2.zarr", lambda path: RUN.to_zarr(path, zarr_format=2)),
        ("run.nc", lambda path: RUN.to_netcdf(path, engine="h5netcdf")),
        ("run.cdf", lambda path: RUN.to_netcdf(path, engine="scipy")),
        (
            "deep.nc --group a",
            lambda _: RUN.to_netcdf("deep.nc", group="a", engine="h5netcdf"),
        ),
        (
            "0.csv 1.csv",
            lambda _: [
                RUN.isel(replica=i).to_pandas().to_csv(f"{i}.csv") for i in (0, 1)
            ],
        ),
        ("0.npy 1.npy", lambda _: [np.save(f"{i}.npy", RUN.x[i]) for i in (0, 1)]),
        (
            "0.zarr 1.zarr",
            lambda _: [
                RUN.isel(replica=i).to_zarr(f"{i}.zarr", zarr_format=2) for i in (0, 1)
            ],
        ),
    ],
)
def test_every_kind_of_file_gives_the_same_row(cli, path, write):
    write(path)
    (row,) = rows(cli, f"{path} --var x --replica-dim replica --discard 10")
    expected = RUN.x.autocorr.summary("step", replica_dim="replica", discard=10)
    np.testing.assert_allclose(
        [row[name] for name in expected], expected.to_dataarray(), rtol=1e-6
    )


def test_archives_of_unequal_length_keep_every_sample(cli):
    for name, length in (("a", 100), ("b", 3000)):
        (RUN.x[0, :length] > 0).to_zarr(f"{name}.zarr", zarr_format=2)
    found = rows(cli, "a.zarr b.zarr")
    assert [row["n_samples"] for row in found] == [100, 3000]
    assert found[0]["average"] == pytest.approx((RUN.x.values[0, :100] > 0).mean())


def test_fill_values_are_masked_but_zeros_are_not(cli):
    whole = np.round(RUN.x[0])
    run = xr.Dataset({"zero": whole / 2, "other": whole.where(whole.step < 2000)})
    encoding = {
        "zero": {"_FillValue": 0, "scale_factor": 0.5, "dtype": "i1"},
        "other": {"_FillValue": -99, "dtype": "i1"},
    }
    run.to_zarr("fill.zarr", zarr_format=2, encoding=encoding)
    for row in rows(cli, "fill.zarr --unwritten samples"):
        assert row["n_samples"] == run[row["variable"]].count()
        assert row["average"] == pytest.approx(run[row["variable"]].mean().item())


def test_a_restart_is_reported(cli):
    RUN.assign_coords(step=np.arange(3000) % 2000).to_zarr("again.zarr", zarr_format=2)
    assert "at position 2000" in cli("summary again.zarr").err


def test_the_table_fits_and_names_stay_text(cli):
    names = ["[red]x[/red]:smile:", "=1+1", "\x1b[2Jy", "long" * 30]
    values = np.c_[ar(0.5, 500, 3).values.T * 1e-9, np.ones(500)]
    np.savetxt("t.csv", values, delimiter=",", header=",".join(names), comments="")
    table, warning = cli("summary t.csv")
    assert max(map(len, table.splitlines())) <= 80
    assert all(text in table for text in (names[0], r"\x1b[2Jy", "constant", ")e-"))
    assert warning == ""
    assert "\n'=1+1," in cli("summary t.csv --format csv").out
    assert [row["variable"] for row in rows(cli, "t.csv")] == names


def test_complex_and_missing_values_are_valid_json(cli):
    xr.Dataset({"z": RUN.x[0] * 1j, "none": RUN.x[0] * np.nan}).to_zarr(
        "z.zarr", zarr_format=2
    )
    averages = {row["variable"]: row["average"] for row in rows(cli, "z.zarr")}
    assert averages == {
        "none": None,
        "z": {"real": 0, "imag": pytest.approx(RUN.x.values[0].mean())},
    }
    assert ")j" in cli("summary z.zarr").out


def test_spectrum_writes_a_store_and_replaces_only_its_own(cli):
    for method in ("gls", "likelihood"):
        cli(f"spectrum run.zarr --output out.zarr --method {method}")
        stored = xr.open_datatree("out.zarr", engine="zarr")["x"].to_dataset()
        assert_same(stored, RUN.x.autocorr.spectrum("step", method))
    assert sorted(os.listdir()) == ["out.zarr", "run.zarr"]


def test_plot_writes_a_figure(cli):
    cli("plot run.zarr --output out.png --hue replica")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_a_failure_leaves_no_half_result(cli):
    Path("run.zarr/x/c/0/2").write_bytes(b"damaged")
    assert cli("spectrum run.zarr --output out.zarr", 1).err.count("\n") == 1
    assert os.listdir() == ["run.zarr"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("summary absent.csv", 1, "absent.csv"),
        ("summary folder", 1, "as a zarr group"),
        ("summary run.zarr --dim time", 1, "choose --dim from"),
        ("summary run.zarr --var y", 1, "no numeric variable 'y'"),
        ("summary run.zarr --group g", 1, "no group 'g'"),
        ("summary run.zarr --replica-dim chain", 1, "choose --replica-dim"),
        ("summary square.npy", 1, "say with --dim"),
        ("summary run.zarr --discard half", 2, "neither a count"),
        ("summary run.zarr --colour", 2, "--colour"),
        ("spectrum run.zarr", 2, "--output"),
        ("spectrum run.zarr --output run.zarr", 1, "input"),
        ("spectrum run.zarr --output link/inner", 1, "input"),
        ("spectrum run.zarr --output .", 1, "input"),
        (
            "spectrum square.npy --dim dim_0 --output run.zarr",
            1,
            "not an earlier result",
        ),
        ("plot run.zarr --output square.npy", 1, "must be a file that ends in"),
        ("plot run.zarr --output out.png --hue beta", 1, "no dimension 'beta'"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(cli, line, code, message):
    np.save("square.npy", np.zeros((3, 3)))
    Path("folder").mkdir()
    Path("link").symlink_to("run.zarr")
    before = sorted(Path().rglob("*"))
    out, err = cli(line, code)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert sorted(Path().rglob("*")) == before


def test_help_loads_neither_the_compiler_nor_dask():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "xautocorr",
        "summary",
        "--help",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--replica-dim" in done.stdout
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in modules
    assert not modules & {"numba", "dask.array", "scipy", "matplotlib", "zarr"}


def test_progress_is_shown_on_a_terminal_only(cli, monkeypatch):
    assert cli("summary run.zarr --format csv").err == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    out, err = cli("summary run.zarr --format csv")
    assert "100%" in err
    assert out.startswith("variable,")


def test_messages_keep_paths_and_name_flags(cli):
    Path("protocol=3").mkdir()
    Path("protocol=3/ncol=4.csv").write_text("1,5\n7,25\n3,5\n2,75\n")
    message = cli("summary protocol=3/ncol=4.csv", 1).err
    assert "protocol=3/ncol=4.csv" in message
    assert 'pass --decimal "." or --decimal ","' in message
    np.save("drift.npy", RUN.x[0] + 20 * (RUN.step < 300))
    assert "try --discard auto" in cli("summary drift.npy").err
    np.save("wide.npy", ar(0, 100, 30))
    message = cli("plot wide.npy --dim dim_1 --hue dim_0 -o out.png", 1).err
    assert "with --replica-dim, or use --col or --heatmap" in message
    with pytest.raises(ValueError, match=r'pass decimal="\." or'):
        xautocorr.open_table("protocol=3/ncol=4.csv")


def test_the_end_of_a_file_is_no_interrupt(cli, monkeypatch):
    def cut_off(*args, **kwargs):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("xautocorr.cli.pipeline.opened", cut_off)
    assert "ends too early: Ran out" in cli("summary run.zarr", 1).err


def test_gaps_are_bridged_but_still_reported(cli):
    x = ar(0.95, 20_000, 2)
    x[1, np.random.default_rng(1).random(20_000) < 0.25] = np.nan
    x.to_dataset(name="dH dl").to_zarr("gaps.zarr", consolidated=False)
    whole, gapped = rows(cli, "gaps.zarr")
    expected = x[1].autocorr.summary(weights=x[1].notnull())
    assert (whole["status"], gapped["status"]) == (0, xautocorr.Status.GAPS)
    assert gapped["std_error"] == pytest.approx(expected.std_error.item())
    assert gapped["n_samples"] == expected.n_samples
    cli("spectrum gaps.zarr --replica-dim replica --output out.zarr")
