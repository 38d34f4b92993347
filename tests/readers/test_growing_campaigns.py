"""Campaigns of archives cost what they hold, and an update what is new."""

import collections
import io
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tests.support import ar, assert_same, assert_same_state
from xautocorr import State, Status, open_run
from xautocorr.cli.main import main
from xautocorr.readers.binary import zarr_stores

PATTERN, CHUNK = "L{L}/T{T}/seed{seed}.zarr", 250
# Each size has its own temperatures.
RUNS = {(4, 2.0, 1): 3000, (4, 2.0, 3): 9100, (4, 2.5, 1): 30_000, (8, 2.2, 1): 5555}


def write(point, stop, start=0, chunk=CHUNK, seed=0):
    size, temperature, number = point
    x = ar(0.5, 40_000, seed=[size, int(10 * temperature), number, seed]).values
    run = xr.Dataset({"m": ("step", 1 + x[start:stop])})
    mode = {"mode": "w", "encoding": {"m": {"chunks": chunk}}}
    mode = {"append_dim": "step"} if start else mode
    path = PATTERN.format(L=size, T=temperature, seed=number)
    run.to_zarr(path, consolidated=False, **mode)


@pytest.fixture(autouse=True)
def campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for point, length in RUNS.items():
        write(point, length)


@pytest.fixture
def reads(monkeypatch):
    """How often each chunk of samples has been read."""
    counts, get = collections.Counter(), zarr.storage.LocalStore.get

    async def counted(store, key, *arguments, **keywords):
        counts.update((store.root, x) for x in re.findall(r"^m/c/\d+", key))
        return await get(store, key, *arguments, **keywords)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    return counts


def moments():
    m = open_run(PATTERN, by=["L", "T"], quiet=True).m
    return xr.Dataset({"m": m, "m2": m**2, "m4": m**4})


def state(run, **options):
    return run.autocorr.state("step", replica_dim="replica", **options).compute()


def grow():
    """All runs but one grow, and three join: a seed between others, a T and an L."""
    for point, length in list(RUNS.items())[1:]:
        write(point, length + 300, length)
    for point in [(4, 2.0, 2), (8, 2.1, 1), (6, 2.5, 1)]:
        write(point, 1000)


def test_each_stored_chunk_is_read_once_and_padding_has_no_task(reads):
    write((8, 2.2, 2), 20_001, chunk=777)
    run = moments()
    lazy = run.autocorr.summary("step", replica_dim="replica")
    expected = run.compute().autocorr.summary("step", replica_dim="replica")
    reads.clear()
    assert_same(lazy.compute(), expected)
    assert set(reads.values()) == {1}
    assert len(reads) == len([*Path().glob("*/*/*/m/c/*")])
    assert len(run.m4.autocorr.summary("step").average.data.dask) < 5 + 3 * 5 + 20


@pytest.mark.parametrize("stop", [None, 6000])
@pytest.mark.parametrize("lazy", [True, False])
def test_padding_is_no_sample_after_a_comparison(lazy, stop):
    m = open_run(PATTERN, by=["L", "T"], quiet=True, stop=stop).m
    m = m if lazy else m.compute()
    expected = (m > 0).where(m.notnull()).autocorr.summary("step")
    for above in (m > 0, xr.where(m > 0, 1.0, 0.0)):
        assert_same(above.autocorr.summary("step"), expected)
    with pytest.raises(ValueError, match="Mask it"):
        (m[..., 10:] > 0).autocorr.summary("step")


def test_counts_lack_the_end_of_a_chunk_that_the_real_numbers_lack():
    x = ar(0.5, 3000).values
    run = xr.Dataset({"x": ("step", x), "n": ("step", (3 * abs(x)).astype(np.int32))})
    run.to_zarr("died", encoding={k: {"chunks": 2000} for k in run}, consolidated=False)
    for name in run:
        zarr.open_array(f"died/{name}").resize(3020)
    result = open_run("died").n.autocorr.summary().compute()
    assert (result.n_samples, result.average) == (
        3000,
        pytest.approx(run.n.mean().item()),
    )


def test_watching_ends_at_a_state_that_does_not_fit(capsys):
    command(capsys, "check", "--state=kept")
    write((8, 2.2, 1), 6000, seed=1)
    code, printed = command(capsys, "check", "--state=kept", "--watch")
    assert (code, "cannot go on" in printed.err) == (1, True)


def test_no_run_at_a_point_is_no_fault(capsys):
    run = moments().compute()
    with warnings.catch_warnings(action="error"):
        status = run.m.autocorr.summary("step", replica_dim="replica").status
        run.autocorr.estimate("step", replica_dim="replica", ensemble_dim=["L", "T"])
    assert status.sel(L=8, T=2.0) == Status.NO_DATA
    main(["summary", PATTERN, "--by=L,T", "--format=csv"])
    printed = capsys.readouterr()
    assert "warning" not in printed.err
    assert len(pd.read_csv(io.StringIO(printed.out))) == len(RUNS)
    with pytest.warns(UserWarning, match="1 NO_DATA"):
        run.m.autocorr.summary("step", discard=4000)


@pytest.mark.parametrize("options", [{}, {"discard": 100}, {"period": 7.0}], ids=str)
def test_an_update_reads_what_is_new_and_equals_a_fresh_pass(reads, options):
    state(moments(), **options).save("state.zarr")
    grow()
    run = moments()
    reads.clear()
    resumed = state(run, resume=State.load("state.zarr"))
    assert set(reads.values()) == {1}
    # Of over 200 chunks: those that joined, and up to six for each old run.
    assert len(reads) <= 3 * 4 + 4 * 6
    fresh = state(run, **options)
    assert_same_state(resumed, fresh)
    assert resumed.check().to_dict() == fresh.check().to_dict()
    ratios = (x.estimate(ensemble_dim=["L", "T"]) for x in (resumed, fresh))
    assert_same(*((x.m4 / x.m2**2).autocorr.summary() for x in ratios))


def test_a_campaign_may_move():
    old = state(moments())
    Path("elsewhere").mkdir()
    for size in ("L4", "L8"):
        shutil.move(size, "elsewhere")
    m = open_run(f"elsewhere/{PATTERN}", by=["L", "T"], quiet=True).m
    assert_same_state(state(m, resume=old["m"]), state(m))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: write((4, 2.0, 3), 9100, seed=1), "L4/T2.0/seed3.zarr near position"),
        (lambda: write((4, 2.0, 3), 5000), "L4/T2.0/seed3.zarr"),
        (lambda: shutil.rmtree("L4/T2.0/seed1.zarr"), "run L4/T2.0/seed1.zarr, which"),
    ],
    ids=["another run", "shorter", "gone"],
)
def test_a_run_that_has_changed_is_named(change, message):
    old = state(moments())
    change()
    with pytest.raises(ValueError, match=message):
        state(moments(), resume=old)


def command(capsys, *arguments):
    try:
        main([arguments[0], PATTERN, "--by=L,T", *arguments[1:]])
    except SystemExit as error:
        return error.code, capsys.readouterr()
    return 0, capsys.readouterr()


def test_the_commands_share_a_state(capsys, reads):
    assert command(capsys, "check", "--state=kept")[0] == 0
    grow()
    for arguments in (["summary", "--all"], ["summary", "--pool"], ["check", "--json"]):
        reads.clear()
        resumed = command(capsys, *arguments, "--state=kept")
        assert len(reads) < 60
        assert resumed == command(capsys, *arguments)
        assert len(reads) > 200
    assert State.load("kept").estimate(ensemble_dim=["L", "T"]).m.size == 12


@pytest.mark.parametrize(
    ("change", "option", "message"),
    [
        (lambda: write((8, 2.2, 1), 6000, seed=1), "--pool", "delete it"),
        (lambda: None, "--discard=10", "--discard 0 .* --discard 10"),
        (lambda: None, "--ranks", "cannot go with --state"),
    ],
)
def test_a_state_that_does_not_fit_is_kept(capsys, change, option, message):
    command(capsys, "summary", "--state=kept")
    before = State.load("kept")
    change()
    code, printed = command(capsys, "summary", "--state=kept", option)
    assert code == 1
    assert re.search(message, printed.err)
    assert_same_state(State.load("kept"), before)


def test_an_archive_is_not_overwritten_by_a_state(capsys):
    code, printed = command(capsys, "summary", "--state=L8/T2.2/seed1.zarr")
    assert (code, "will not overwrite" in printed.err) == (1, True)


WRITER = """
import numpy as np, xarray as xr
for turn in range(10_000):
    step = np.arange(70 * turn, 70 * turn + 70) + 1
    run = xr.Dataset({"n": ("step", step), "x": ("step", step + 0.5)}, {"step": step})
    mode = {"append_dim": "step"} if turn else {}
    run.to_zarr("live.zarr", consolidated=False, **mode)
    print(flush=True)
"""


def test_an_archive_that_is_appended_to_has_one_length(monkeypatch):
    monkeypatch.setattr(zarr_stores, "APPEND_SECONDS", 0.5)
    with subprocess.Popen(
        [sys.executable, "-c", WRITER], stdout=subprocess.PIPE
    ) as writer:
        try:
            writer.stdout.readline()
            runs = [open_run("live.zarr", quiet=True).compute() for _ in range(8)]
        finally:
            writer.kill()
    assert runs[-1].sizes["step"] > runs[0].sizes["step"]
    for run in runs:
        step = np.arange(run.sizes["step"]) + 1
        np.testing.assert_array_equal([run.step, run.n, run.x - 0.5], [step] * 3)
