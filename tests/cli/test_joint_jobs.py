"""What `--joint` joins, and the samples that its rows describe."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import ar
from xautocorr import Status

N = 30_000
SLOW = ar(0.99, N).values
WEAK = ar(0, N, seed=1).values + 0.1 * SLOW
DECAY = np.exp(-np.arange(N) / 1000)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)


def save(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False, na_rep="nan")


def rows(cli, line):
    return json.loads(cli(f"summary {line} --format json").out)


def test_the_columns_of_an_array_are_joined(cli):
    save("a", x=WEAK, s=SLOW)
    np.save("a.npy", np.c_[WEAK, SLOW])
    joint = rows(cli, "a --joint")[0]["tau_int"]
    assert joint != pytest.approx(rows(cli, "a")[0]["tau_int"], rel=0.01)
    assert rows(cli, "a.npy --joint")[0]["tau_int"] == pytest.approx(joint)
    assert "only observable" in cli("summary a --joint --var x").err

    np.save("b.npy", np.stack([np.c_[WEAK, SLOW]] * 2, -1))
    assert "with --joint-dim" in cli("summary b.npy --joint").err
    assert rows(cli, "b.npy --joint-dim dim_1")[0]["tau_int"] == pytest.approx(joint)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("share", [1 / N, 0.3])
def test_shared_gaps_are_bridged_jointly(cli, share, lazy):
    missing = np.random.default_rng(0).permutation(N) < share * N
    columns = {"x": WEAK, "s": SLOW, "white": ar(0, N, seed=2).values}
    save("whole", **columns)
    gapped = {name: np.where(missing, np.nan, x) for name, x in columns.items()}
    save("a", **gapped)
    run = xr.Dataset({name: ("step", x) for name, x in gapped.items()})
    run.chunk(step=7000).to_zarr("a.zarr", consolidated=False)
    path = "a.zarr" if lazy else "a"
    found, plain = (
        {row["variable"]: row for row in rows(cli, f"{path} {flag}")}
        for flag in ("--joint", "")
    )
    whole = rows(cli, "whole --joint")[0]["tau_int"]
    kept = 1 - share
    tolerance = 0.15 if share > 0.01 else 0.005
    assert found["x"]["tau_int"] == pytest.approx(1 + kept * (whole - 1), rel=tolerance)
    assert (found["x"]["status"], found["x"]["left_out"]) == (Status.GAPS, False)
    for name in ("s", "white"):
        for column in ("average", "std_error", "tau_int", "n_samples", "ess"):
            assert found[name][column] == pytest.approx(plain[name][column], rel=1e-3)


def test_quantiles_ranks_and_the_table_take_the_shared_cut(cli):
    for seed, name in enumerate("ab"):
        x, e = ar(0.5, N, 2, seed).values
        save(name, x=x * (1 + DECAY), e=e + (10 + 90 * seed) * DECAY)
    more = "--quantiles 0.95 --ranks"
    x, e = rows(cli, f"a --joint --discard auto {more}")
    cut = x["n_discarded"]
    assert (cut, x["sets_cut"], e["sets_cut"]) == (e["n_discarded"], False, True)
    counted = rows(cli, f"a --discard {cut} {more}")[0]
    for name in ("average", "q0.95", "r_hat_rank"):
        assert x[name] == pytest.approx(counted[name])

    out = cli("summary a b --pool --joint --discard auto").out
    cuts = [line.split("  ")[-2].strip() for line in out.splitlines()[2:4]]
    assert cuts[0] == cuts[1]
    total = rows(cli, "a b --pool --joint --discard auto")[0]["n_discarded"]
    assert sum(map(int, cuts[0].split(","))) == total
    assert "The shared cut is that of e." in out


@pytest.mark.parametrize("name", ["Speed (ns/day)", "stepsize__"])
def test_a_codes_own_records_take_no_part(cli, name):
    save("a", x=WEAK, **{name: SLOW + 30 * DECAY})
    assert "--joint" not in cli("summary a --discard auto").out
    x, own = rows(cli, "a --joint --discard auto")
    assert (x["n_discarded"], own["n_discarded"] > 0, own["left_out"]) == (0, 1, 1)
    assert x["tau_int"] == pytest.approx(rows(cli, "a")[0]["tau_int"])
    out = cli("summary a --joint --discard auto").out
    assert f"; left out\nLeft out as the code's own records: {name}." in out


def test_weights_are_applied(cli):
    save("a", x=WEAK, y=SLOW, w=1 + SLOW**2)
    average = rows(cli, "a --joint --weights w")[0]["average"]
    assert average == pytest.approx(np.average(WEAK, weights=1 + SLOW**2))


def test_a_dimension_that_some_variables_lack_names_the_others(cli):
    chains = ar(0.5, 1000, 2).rename(replica="parameter")
    xr.Dataset({"x": chains, "log_prob": chains.sum("parameter")}).to_zarr(
        "run.zarr", consolidated=False
    )
    line = "run.zarr --joint-dim parameter"
    assert "those that have it with --var: ['x']" in cli(f"summary {line}", 1).err
    assert len(rows(cli, f"{line} --var x")) == 2
