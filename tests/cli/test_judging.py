import json

import numpy as np
import pytest
import xarray as xr
import zarr

from tests.support import ar
from xautocorr.cli import judging
from xautocorr.cli.main import main
from xautocorr.readers.runs import open_runs
from xautocorr.readers.text import growing
from xautocorr.readers.text.text_runs import open_text

X = 1 + ar(0.5, 40_000, 4).values


def rows(chain, lo, hi):
    return "".join(f"{step} {X[chain, step]:.17g}\n" for step in range(lo, hi))


def exit_status(*arguments):
    try:
        main(["check", *map(str, arguments)])
    except SystemExit as stop:
        return stop.code
    return 0


def test_the_exit_status_the_text_and_json(tmp_path, capsys):
    files = [tmp_path / f"{k}.npy" for k in range(4)]
    for file, x in zip(files, X, strict=True):
        np.save(file, x)
    assert exit_status(*files) == 0
    assert capsys.readouterr().out == "The run passes (1 series judged).\n"
    assert exit_status(*files, "--precision", "x=0.001") == 3
    np.save(files[2], X[2] + 0.2)
    capsys.readouterr()
    assert exit_status(*files, "--json") == 3
    verdict = json.loads(capsys.readouterr().out)
    assert verdict["findings"][0]["text"].startswith(f"{files[2]} differs")
    assert exit_status(*files, "--precision=1", "--precision=x=1") == 2


def test_every_fault_at_once_fits_on_a_screen(tmp_path, capsys):
    x = ar(0.5, 1000, 2000).values.reshape(500, 4, -1)
    x[:20] += np.linspace(0, 3, 1000)
    x[20:40, :, 5], x[40:60], x[60:80, 0, 9], x[80:100] = np.nan, 1.0, np.inf, np.nan
    x[100:120, 1] += 1
    x[120:140] = np.exp(4 * x[120:140])
    xr.Dataset({"x": (("i", "chain", "step"), x)}).to_netcdf(tmp_path / "run.nc")
    assert exit_status(tmp_path / "run.nc") == 3
    assert len(capsys.readouterr().out.splitlines()) <= 24


def watch(monkeypatch, write, *arguments):
    """The simulation goes on during each pause. Returns the status and the pauses."""
    pauses = []

    def sleep(seconds):
        pauses.append(seconds)
        write(len(pauses))

    monkeypatch.setattr(judging, "sleep", sleep)
    return exit_status("--watch", *arguments), len(pauses)


def test_watching_texts_ends_at_the_precision(tmp_path, monkeypatch):
    files, parsed = [tmp_path / f"{k}.txt" for k in range(2)], []
    parse = growing._parsed
    monkeypatch.setattr(
        growing,
        "_parsed",
        lambda text, *rest: parsed.append(len(text)) or parse(text, *rest),
    )

    def write(turn):
        for chain, file in enumerate(files):
            text = "step x\n" + rows(chain, 0, (turn - 1) * (2000 + chain) + 50)
            file.write_text(text[:-9])  # The last line is half written.

    status, pauses = watch(monkeypatch, write, *files, "--precision=0.01")
    # 30,000 samples reach it.
    assert status == 0
    assert 8 <= pauses <= 10
    assert sum(parsed) < 1.3 * sum(file.stat().st_size for file in files)


def test_watching_an_archive_reads_only_what_is_new(tmp_path, monkeypatch):
    path, read = tmp_path / "run.zarr", []
    get = zarr.storage.LocalStore.get

    async def counted(self, key, *args, **keywords):
        read.extend([key] * (key.startswith("x/c") and self.read_only))
        return await get(self, key, *args, **keywords)

    def write(turn):
        part = xr.Dataset({"x": (("chain", "step"), X[:, 1000 * turn :][:, :1000])})
        more = (
            {"append_dim": "step"}
            if turn > 1
            else {"encoding": {"x": {"chunks": (4, 100)}}}
        )
        part.to_zarr(path, consolidated=False, **more)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    status, pauses = watch(monkeypatch, write, path, "--precision=0.005")
    assert status == 0
    assert 26 <= pauses <= 34
    # Each turn adds 10 chunks, and the verdict that passes is confirmed on them all.
    assert 20 * pauses <= len(read) < 30 * pauses


def test_watching_gives_up_on_a_run_that_has_stopped(tmp_path, monkeypatch):
    arguments = tmp_path / "a.txt", "--patience=0"
    assert watch(monkeypatch, lambda turn: None, *arguments)[0] == 1
    (tmp_path / "a.txt").write_text("step x\n" + rows(0, 0, 50))
    assert watch(monkeypatch, lambda turn: None, *arguments)[0] == 3


@pytest.mark.parametrize(
    "later",
    [
        lambda old: old + rows(0, 100, 200),
        lambda old: old + "# a remark\n" + rows(0, 100, 200),
        lambda old: old + rows(1, 90, 200),
        lambda old: "step y\n" + rows(1, 0, 300),
        lambda old: "step x\n" + rows(0, 0, 30),
    ],
    ids=["rows", "remark", "restart", "anew", "shorter"],
)
def test_a_text_that_changes_is_what_a_fresh_reading_gives(tmp_path, later):
    file, texts = tmp_path / "a.txt", growing.GrowingTexts()
    text = "step x\n" + rows(0, 0, 100)
    for content in (
        text[: len(text) // 2].rpartition("\n")[0] + "\n",
        text,
        later(text),
        later(text),
    ):
        file.write_text(content)
        found, expected = (
            open_runs([str(file)], open_text=f).nodes["/"] for f in (texts, open_text)
        )
        xr.testing.assert_identical(found, expected)


def test_watching_does_not_pass_what_a_check_fails(tmp_path, monkeypatch):
    shared = xr.Dataset({"x": (("chain", "step"), 0.7 * X[0] + X[1:])})
    shared.to_zarr(tmp_path / "a.zarr", consolidated=False)
    arguments = tmp_path / "a.zarr", "--precision=x=0.007", "--patience=0"
    assert not shared.autocorr.state("step").check(precision={"x": 0.007})
    assert watch(monkeypatch, lambda turn: None, *arguments)[0] == 3


def test_a_choice_of_variables_keeps_the_divergences(data):
    assert exit_status(data / "arviz-centered-eight/centered_eight.nc", "--var=mu") == 3
