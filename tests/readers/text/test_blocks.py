"""A text gives the same table however it is cut into blocks and kept."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

from xautocorr import AutocorrWarning, open_run, open_table
from xautocorr.readers.runs import open_runs
from xautocorr.readers.series.reading import Reading

VALUES = np.random.default_rng(0).normal(size=(400, 2)).round(3)
LINES = ["step,a,b", *(f"{i},{a:.3f},{b:.3f}" for i, (a, b) in enumerate(VALUES))]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    for name, size in [
        ("decoding.BLOCK_BYTES", 301),
        ("decoding._MIN_BLOCK_LINES", 4),
        ("columns._TAIL_LINES", 10),
        ("columns._MIN_SPLIT_CHARS", 100),
        ("spooling.CHUNK_ROWS", 64),
    ]:
        monkeypatch.setattr(f"xautocorr.readers.text.{name}", size)


def write(changes=(), convert=str, encoding="utf-8"):
    lines = [dict(changes).get(i, line) for i, line in enumerate(LINES, 1)]
    Path("run").write_bytes(convert("\n".join(lines) + "\n").encode(encoding))
    return "run"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "convert",
    [
        str,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(",", "  "),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace("\n200,", "\n# ä,1,2\n\n,,\nstep,a,b\n200,"),
        lambda text: text.replace("\n200,", "\n,,\n200,"),
        lambda text: text.replace("1\n", "1D+00\n"),
        lambda text: text + "\0" * 2000,
    ],
)
def test_the_values(convert, encoding):
    with warnings.catch_warnings(action="error"):
        run = open_table(write((), convert, encoding))
    np.testing.assert_array_equal(run.to_dataarray().T, VALUES)
    np.testing.assert_array_equal(run.step, np.arange(400))


@pytest.mark.parametrize("convert", [str, lambda text: text.replace(",", " ")])
@pytest.mark.parametrize("line", range(200, 230, 3))
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("7,1", "2 fields"),
        ("7,1,2,3", "4 fields"),
        ("7,x,1", "'x'"),
        ("NA,1,2", "no step"),
    ],
)
def test_a_fault_is_found_with_its_line(convert, line, text, message):
    with pytest.raises(ValueError, match=f"line {line} has {message}"):
        open_table(write({line: text}, convert))


def test_a_column_of_text_with_a_late_number_is_refused():
    changes = {i: f"{i},word,1.5" for i in range(2, 300)}
    with pytest.raises(ValueError, match="line 2 has 'word'"):
        open_table(write(changes))


def test_a_last_number_that_is_cut_off():
    with pytest.warns(AutocorrWarning, match="line 401, the last"):
        assert open_table(write((), lambda text: text[:-3])).sizes == {"step": 399}


@pytest.mark.parametrize("indexed", [10**7, 10])
def test_a_scratch_file_gives_what_memory_does(tmp_path, monkeypatch, indexed):
    monkeypatch.setattr("xautocorr.readers.series.tables.MAX_INDEX", indexed)
    path = write((), lambda text: text + "\n".join(LINES[350:]) + "\n")
    lazy = open_runs([path], reading=Reading(spool=tmp_path)).nodes["/"]
    assert lazy.a.chunks
    assert lazy.sizes == {"step": 400}
    for name, variable in open_run(path).variables.items():
        np.testing.assert_array_equal(lazy.variables[name], variable)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (str((np.arange(20_000) / 7).tolist()), "JSON"),
        ('{"x": ' + str((np.arange(20_000) / 7).tolist()) + "}", "JSON"),
        ('{\n "x": [\n  1.5,\n  2.5\n ]\n}\n', "JSON"),
        (" ".join(["1.5"] * 1000), "down a column"),
        ("," * 100_000 + "x", "no rows"),
        ("a" + " " * 100_000 + "# ", "no rows"),
        (pickle.dumps([1.0]), "a pickle"),
        (b"MATLAB 5.0 MAT-file\0", "MATLAB"),
        (b"\0\0\x07\xcb\0\0", "GROMACS trajectory"),
        (" 0.1E+001  1  8\n( 0.0E+000, 0.0E+000)\n 0.0E+000 0.0E+000\n", "of ALF"),
        ("ITEM: TIMESTEP\n0\n", "LAMMPS dump"),
        ('<?xml version="1.0"?>\n<a>1</a>', "XML"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_other_formats_are_named(content, message):
    Path("run").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=message):
        open_run("run")
