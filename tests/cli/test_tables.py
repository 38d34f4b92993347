"""What the table tells, and the options that say what the columns mean."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rich.cells import cell_len

import xautocorr
from tests.support import ar
from xautocorr import Status
from xautocorr.cli.terminal_tables import Line, print_table

X = ar(0.5, 2000, 2).values


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)


def save(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)


def rows(cli, line):
    found = json.loads(cli(f"summary {line} --format json").out)
    return {row["variable"]: row for row in found}


def test_chains_that_are_left_apart_are_compared(cli):
    save("a", x=X[0], y=X[1], stepsize__=1.0)
    save("b", x=X[1] + 5, y=X[0], stepsize__=2.0)
    out, err = cli("summary a b")
    assert "2 chains are left apart, and disagree in x; --pool" in out
    assert err == "xautocorr: a and 1 more: put 2 files along 'replica'\n"
    out, err = cli("summary a b --format csv")
    assert (out.count("\n"), "disagree in x;" in err) == (7, True)
    assert "no disagreement" in cli("summary a b --var y").out
    pooled = rows(cli, "a b --pool")
    assert pooled == rows(cli, "a b --replica-dim replica")
    assert pooled["x"]["status"] & Status.REPLICAS_DISAGREE


def test_pooling_needs_a_known_dimension(cli):
    np.save("a.npy", X)
    assert "choose --replica-dim from ['dim_0']" in cli("summary a.npy --pool", 1).err


def test_parts_leave_nothing_to_pool(cli):
    save("a", step=range(1000), x=X[0, :1000])
    save("b", step=range(900, 2000), x=X[0, 900:])
    row = rows(cli, "b a --replica-dim replica")["x"]
    assert (row["n_samples"], row["average"]) == (2000, pytest.approx(X[0].mean()))
    assert rows(cli, "b a --pool --literal")["x"]["n_samples"] == 2100


def test_the_cut_of_each_chain(cli):
    run = (
        xr.DataArray(X.copy(), dims=("chain", "step")).expand_dims(T=[2.5, 1.5]).copy()
    )
    run[1] += np.outer([20, -20], np.exp(-np.arange(2000) / 30))
    run.to_dataset(name="x").to_netcdf("run", engine="h5netcdf")
    cuts = run.autocorr.burn_in("step", replica_dim="chain").values[1]
    line = cli("summary run --pool --discard auto").out.splitlines()[3]
    assert 0 < min(cuts) < max(cuts)
    assert f" {cuts[0]}, {cuts[1]} " in line
    assert " 7 each " in cli("summary run --pool --discard 7").out


def test_the_only_part_that_moves_is_not_cut(cli):
    save("a", x=np.r_[X[0, :300] + 5, np.zeros(1700)])
    row = rows(cli, "a --discard auto")["x"]
    assert (row["n_discarded"], bool(row["status"] & Status.DRIFT)) == (0, True)
    assert rows(cli, "a --stop 300")["x"]["average"] == pytest.approx(5, abs=0.5)


def test_weights_bridge_gaps_themselves(cli):
    x, w = X[0].copy(), np.exp(X[0] / 2)
    x[100] = np.nan
    save("a", x=x, w=w)
    expected = np.average(np.delete(x, 100), weights=np.delete(w, 100))
    assert rows(cli, "a --weights w --var x")["x"]["average"] == pytest.approx(expected)


def test_periods_of_the_file_and_of_the_options(cli):
    phi = (3.1 + 0.3 * X[0] + np.pi) % (2 * np.pi) - np.pi
    header = "! FIELDS time phi\n! SET min_phi -pi\n! SET max_phi pi"
    np.savetxt("a", np.c_[np.arange(2000), phi], header=header, comments="#")
    for options in ("", "--literal --period phi=2pi", "--literal --period 6.283185307"):
        average = rows(cli, f"a {options}")["phi"]["average"]
        assert average == pytest.approx(np.angle(np.exp(1j * phi).mean()))
    for options in ("--period none", "--period phi=none", "--literal"):
        assert rows(cli, f"a {options}")["phi"]["average"] == pytest.approx(phi.mean())
    assert "no number" in cli("summary a --period phi=wide", 2).err


def test_times_in_the_files_units_and_how_much_longer(cli):
    slow = ar(0.97, 2000)
    save("a", step=50 * np.arange(2000), x=slow, **{"Time (ps)": np.arange(2000) / 10})
    result = slow.autocorr.summary()
    out = cli("summary a").out
    assert float(re.search(r"(\S+) ps", out)[1]) == pytest.approx(
        result.tau_int.item() / 10, rel=0.01
    )
    assert f"about {np.ceil(result.n_required.item() / 2000):.0f}× more" in out


def test_a_long_table_shows_the_worst_first(cli):
    columns = {f"x{k}": np.roll(X[0], k) for k in range(40)}
    save("a", still=0.0, **columns, slow=ar(0.99, 2000))
    out, err = cli("summary a")
    *lines, remark = out.splitlines()
    assert "--joint" in remark
    assert (len(lines), lines[2].split()[0]) == (23, "slow")
    assert lines[-1].endswith("the other 22: 21 ok, 1 constant.")
    assert "CONSTANT" not in err
    whole = cli("summary a --all").out.splitlines()[2:-1]
    assert [line.split()[0] for line in whole] == ["still", *columns, "slow"]


@pytest.mark.parametrize("width", [40, 60, 80])
def test_a_narrow_terminal_keeps_names_and_statuses_whole(cli, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    name = "Potential Energy of solvent (kJ/mole)"
    save("a", step=50 * np.arange(2000), x=X[0], **{name: ar(0.97, 2000)})
    out = cli("summary a").out
    assert max(map(len, out.splitlines())) <= width
    assert {*name.split(), "too", "short:", "about", "more"} <= set(out.split())
    assert re.search(r"\s\d+×\s", out)


LINES = [
    Line("[bold]E[/] :smile: 温度 T=2.269185", {"a": "1.0(2)", "ess": "77"}, "ok"),
    Line("x", {"a": "39.7 [37.2, 42.9]", "ess": "1008"}, "too short: about 9×", True),
]


def test_a_pipe_gets_each_row_on_one_line_as_it_is(capsys):
    print_table([*LINES, Line("long " * 60, {"a": "1"})], ["ess"], ["[red]A remark."])
    _, rule, *printed, remark = capsys.readouterr().out.splitlines()
    assert (set(rule), remark) == ({"─"}, "[red]A remark.")
    assert [re.split("  +", line) for line in printed] == [
        *([line.name, *line.cells.values(), line.status] for line in LINES),
        [("long " * 60).strip(), "1"],
    ]


@pytest.mark.parametrize("width", range(24, 82, 3))
def test_no_width_breaks_a_word_or_a_number(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    print_table(LINES, ["ess"])
    out = capsys.readouterr().out
    assert max(map(cell_len, out.splitlines())) <= width
    for line in LINES:
        assert {*line.name.split(), *line.status.split()} <= set(out.split())
        assert line.cells["a"] in out
    # The table needs 44 columns, and 50 with the spare one.
    assert ("─" in out, "1008" in out) == (width >= 44, not 44 <= width < 50)


def test_convert_keeps_what_the_text_means(cli, monkeypatch):
    monkeypatch.setattr("xautocorr.cli.converting.CHUNK_ROWS", 512)
    for name, length in (("a", 2000), ("b", 1500)):
        steps = np.r_[0:1000, 900:length]
        columns = {
            "z (kJ/mol)": X[0, steps - length % 7],
            "w": 1 + steps % 3,
            "a": X[1, steps],
        }
        save(name, step=10 * steps, **columns)
    options = "a b --weights w --period a=7"
    expected = rows(cli, f"{options} --pool")
    monkeypatch.setattr("xautocorr.readers.text.decoding.MAX_BYTES", 1000)
    assert "xautocorr convert" in cli("summary a", 1).err
    cli(f"convert {options} -o run.zarr")
    found = rows(cli, "run.zarr --pool")
    assert list(found) == ["z (kJ/mol)", "a"]
    for name, row in found.items():
        assert row == pytest.approx(expected[name])
    assert xr.open_zarr("run.zarr", consolidated=False).a.encoding["chunks"] == (1, 512)
    assert "will not overwrite" in cli("convert a -o run.zarr", 1).err
    assert sorted(path.name for path in Path().iterdir()) == ["a", "b", "run.zarr"]


def test_convert_brings_back_names_that_no_file_can_have(cli):
    names = ["a/b", "a_b", "a:b", "E", "e", ".z", "_.z", "._z", "__z", "end."]
    save("a.csv", **{name: X[0] + k for k, name in enumerate(names)})
    cli("convert a.csv -o run.zarr")
    xr.testing.assert_equal(xautocorr.open_run("run.zarr"), xautocorr.open_run("a.csv"))
    stored = [path.name for path in Path("run.zarr").iterdir() if path.is_dir()]
    assert len({name.lower() for name in stored}) == len(stored) >= len(names)
    assert [name for name in stored if re.search(r"^\.|^__|:|\.$", name)] == []


def test_convert_keeps_runs_apart_and_leaves_nothing_half_done(cli):
    table = "Step E\n0 1.5\n5 2.5\nLoop time of 1\n"
    Path("log").write_text(table + table.replace("E", "P"))
    cli("convert log -o run.zarr")
    assert list(xautocorr.open_run("run.zarr")["run_2/P"]) == [1.5, 2.5]
    Path("bad").write_text("x y\n1.5 2\n2.5\n3.5 4\n")
    cli("convert bad -o bad.zarr", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["bad", "log", "run.zarr"]


def test_quantiles_and_ranks_have_their_own_columns_and_statuses(cli):
    x = xr.DataArray(np.random.default_rng(0).standard_cauchy(2000), dims="step")
    save("a", x=x.values)
    row = rows(cli, "a --quantiles 0.001,0.5 --ranks")["x"]
    median, ranks = x.autocorr.quantile(0.5), x.autocorr.rank_diagnostics()
    assert list(row)[: len(plain := rows(cli, "a")["x"])] == list(plain)
    assert [row[name] for name in ("q0.5", "q0.5_error", "ess_tail")] == pytest.approx(
        [median.value.item(), median.std_error.item(), ranks.ess_tail.item()]
    )
    assert row["status"] & Status.HEAVY_TAILS
    assert (row["q0.001_status"] & Status.TOO_SHORT, row["q0.5_status"]) == (1, 0)
    save("b", x=X[0])
    table = cli("summary b --quantiles 0.001,0.5 --ranks").out
    assert re.search(r"q0.5 +status\n.*\n.*  q0.001: too short\n\n.*ess_bulk", table)
    assert max(map(len, table.splitlines())) < 80
    assert table == cli("summary b --quantiles 0.001 --quantiles 0.5 --ranks").out


def test_quantiles_and_ranks_bridge_gaps(cli):
    x = ar(0.95, 50_000)
    save("a", whole=x, x=x.where(np.random.default_rng(0).random(x.size) > 0.25))
    found = rows(cli, "a --ranks --quantiles 0.5")
    assert found["x"]["ranks_status"] == found["x"]["q0.5_status"] == Status.GAPS
    for name in ("ess_bulk", "ess_tail", "q0.5_error"):
        assert found["x"][name] == pytest.approx(found["whole"][name], rel=0.2)


def test_advice_fits_what_was_asked(cli):
    save("a", x=X[0], y=X[1] + np.arange(2000) ** 2 / 1e5)
    assert "try --discard auto" in cli("summary a").err
    assert "DRIFT (it has not settled" in cli("summary a --discard auto").err
    out, err = cli("summary a --discard 3000 --quantiles 0.5")
    assert ("q0.5" in out, "than the 3000 discarded" in err) == (True, True)
    save("b", x=X[0], w=np.exp(3 * X[1]))
    assert "a few weights" in cli("summary b --weights w --quantiles 0.5").err


def test_a_period_may_name_a_variable_that_is_not_chosen(cli):
    save("a", x=X[0], phi=X[1])
    assert rows(cli, "a --period phi=2pi --var x") == rows(cli, "a --var x")
    assert "not there" in cli("summary a --period psi=2pi --var x", 1).err


def test_a_result_is_not_taken_for_a_run(cli):
    save("a", x=X[0])
    cli("spectrum a -o result.zarr")
    (line,) = cli("summary result.zarr", 1).err.splitlines()
    assert "it is a result of xautocorr" in line


def test_a_coordinate_named_as_a_result_is_refused(cli):
    run = ar(0.5, 2000).assign_coords(tau_int_upper=1.0)
    run.to_dataset(name="x").to_zarr("a.zarr", consolidated=False)
    assert "named 'tau_int_upper'" in cli("summary a.zarr", 1).err


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--quantiles 5,50", 2, "between 0 and 1"),
        ("--quantiles 0.5 --period 360", 1, "is an angle"),
        ("--ranks --weights w", 1, "cannot honour weights"),
    ],
)
def test_what_has_no_ranks_is_refused(cli, options, code, message):
    save("a", x=X[0], w=X[1] ** 2)
    assert message in cli(f"summary a {options}", code).err


def test_the_joint_analysis_is_suggested_and_takes_gaps(cli):
    slow, fast = ar(0.99, 30_000), ar(0.3, 30_000, seed=1)
    run = xr.Dataset({"x": fast + slow / 20, "y": slow, "z": ar(0, 30_000, seed=2)})
    run["holes"] = fast.where(fast.step % 7 != 3) ** 2
    save("a", **run)
    assert "--joint checks" in cli("summary a").out
    assert "--joint" not in cli("summary a --joint").out
    found = rows(cli, "a --joint")
    expected = run.autocorr.tau_int(joint=True)
    assert found["x"]["tau_int"] == pytest.approx(expected.x.item())
    assert (found["holes"]["status"] & ~32, found["holes"]["left_out"]) == (16, False)
