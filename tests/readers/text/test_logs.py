"""The logs of codes that are not known by name."""

from pathlib import Path

import numpy as np
import pytest

from xautocorr import AutocorrWarning, open_run

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.random.default_rng(0).normal(size=(60, 7)).round(4)
HEADER = "  MD Step   E Total   Temp\n\n"
BANNER = "Dynamics 8.1\n Type  Value  Order\n" + "".join(
    f" {k} 0.5 1.5\n" for k in range(30)
)
AVERAGES = (
    "\n Averages of the Last 20 Steps\n Temperature 300.0 Kelvin\n Box 9.5 9.5 9.5\n"
)


def read(*pieces):
    Path("run").write_text("".join(pieces))
    return open_run("run")


def rows(start, stop):
    return "".join(
        f"{k + 1} {VALUES[k, 0]} {VALUES[k, 1]}\n" for k in range(start, stop)
    )


@pytest.mark.parametrize("small_blocks", [False, True])
@pytest.mark.parametrize("again", [HEADER, ""])
def test_a_table_behind_a_banner(again, small_blocks, monkeypatch):
    if small_blocks:
        monkeypatch.setattr("xautocorr.readers.text.columns._TAIL_LINES", 10)
        monkeypatch.setattr("xautocorr.readers.text.columns._MIN_SPLIT_CHARS", 30)
    parts = [rows(k, k + 20) + AVERAGES for k in (0, 20, 40)]
    run = read(BANNER, HEADER, again.join(parts))
    assert list(run) == ["E Total", "Temp"]
    np.testing.assert_array_equal(run.to_dataarray().T, VALUES[:, :2])
    assert (run.rows_kept, run.rows_left_out) == (60, "33 outside any table")


def test_a_restart_in_a_log():
    run = read(BANNER, HEADER, rows(0, 40), "Restarting now\n", HEADER, rows(30, 60))
    np.testing.assert_array_equal(run.Temp, VALUES[:, 1])


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        ("Means\n30 0.1 0.2\n", "another table seems to begin at line 66"),
        ("  MD Step   Temp   E Total\n", "the columns change at line 65"),
        ("x31 0.1 0.2\n", "line 65 has 'x31'"),
        ("31 0.1\n", "line 65 has 2 fields.* mend that line"),
        ("31 ****** 0.1\n", r"line 65 has '\*+'.* mend that line"),
        ("****** 0.1 0.1\n", r"line 65 has '\*+'.* mend that line"),
    ],
)
def test_only_prose_is_skipped(middle, message):
    with pytest.raises(ValueError, match=message):
        read(BANNER, HEADER, rows(0, 30), middle, rows(30, 60))


def test_nobody_is_told_to_mend_a_banner():
    with pytest.raises(ValueError, match="if this is a log, copy") as error:
        read(BANNER, "The results follow below\n", rows(0, 60))
    assert "mend" not in str(error.value)


def records(count):
    lines = [
        line
        for k, values in enumerate(VALUES.astype(str))
        for line in (
            f"{10 * k} {k / 4} {count}",
            " ".join(values[:5]),
            " ".join(values[5:]),
        )
    ]
    return "A title\n" + "\n".join(lines) + "\n"


@pytest.mark.parametrize("count", [7, ""])
def test_records_of_several_lines(count):
    run = read(records(count))
    np.testing.assert_array_equal(run.to_dataarray().T, VALUES)
    assert (list(run.step), run.rows_in_files) == (list(range(0, 600, 10)), 60)


def test_damaged_records():
    lines = records(7).splitlines(keepends=True)
    with pytest.warns(AutocorrWarning, match="the last, is dropped"):
        assert read(*lines[:-1]).rows_left_out == "1 at the end, cut off"
    with pytest.raises(ValueError, match="but line 102 has 2"):
        read(*lines[:101], *lines[102:])
