import bz2
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xautocorr import AutocorrWarning, open_table

CLEAN = """\
step,energy,m
10,-1.500,0.001
20,-1.250,0.002
30,-1.125,0.004
40,-1.750,0.008
"""
SPACED = CLEAN.replace(",", "  ")
ROWS = CLEAN.partition("\n")[2]
EXPECTED = xr.Dataset(
    {
        "energy": ("step", [-1.5, -1.25, -1.125, -1.75]),
        "m": ("step", [0.001, 0.002, 0.004, 0.008]),
    },
    {"step": [10, 20, 30, 40]},
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "run.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": CLEAN.replace(",", "\t").replace("20\t", "20\t\t"),
    "spaces": SPACED,
    "padded commas": CLEAN.replace(",", " , "),
    "names in a comment": "# a run\n# " + SPACED + "# done\n",
    "names above other comments": "#! FIELDS "
    + SPACED.replace("m\n", "m\n#! SET min_m -pi\n"),
    "units under the names": CLEAN.replace("m\n", "m\n(1),(eV),(1)\n"),
    "units without brackets": CLEAN.replace("m\n", "m\nsweeps,eV,muB\n"),
    "some units": CLEAN.replace("m\n", "m\n,eV,\n"),
    "groups above the names": ",thermal,magnetic\n" + CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page in a comment": ("# 27 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{f}"' for f in line.split(",")).replace(".", ",")
        for line in CLEAN.split()
    )
    + "\n",
    "blank rows": "\n" + CLEAN.replace("30,", "\n,,\n  \n30,"),
    "title": "Ising run 7\n\n" + CLEAN,
    "title of three words": "My long run\n" + SPACED,
    "padded title": "Results,,\nTemperature,2.3,\n" + CLEAN,
    "trailing delimiters": "step,energy,m\n" + ROWS.replace("\n", ",\n"),
    "fortran": SPACED.replace("0.001", "1.0D-03")
    .replace("0.002", "0.2d-2")
    .replace("0.004", "4.0-003"),
    "unicode minus": CLEAN.replace("-", "−"),
    "remarks": SPACED.replace("0.002", "0.002  # checkpoint"),
    "restart": CLEAN.replace("30,", "step,energy,m\n30,"),
    "restart with a title": ("Run\n# " + SPACED).replace(
        "30 ", "Run\n# step energy m\n30 "
    ),
    "banner with numbers": "Code 2.1\n 1 1 2 2\n*** START ***\n" + SPACED,
    "footer": SPACED + "Done in 3 s\n 1 2\nmean -1.4 0.004\n",
    "zeros after a crash": CLEAN + "\0" * 100,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", SAME)
def test_files_as_people_save_them(read, variant):
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_allclose(read(SAME[variant]), EXPECTED, rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("step,energy\n", "no rows of numbers"),
        (CLEAN.replace(",0.002", ""), "line 3 has 2 fields, but line 2 has 3"),
        (CLEAN.replace("0.008", "0.008,1"), "line 5 has 4 fields"),
        (SPACED.replace("-1.250", "******"), r"line 3 has '\*+' in column 'energy'"),
        (CLEAN.replace("-1.500", "about -1.5"), "line 2 has 'about -1.5'"),
        (CLEAN.replace("10,", "first,"), "line 2 has 'first'"),
        (CLEAN.replace("30,", "step,m,energy\n30,"), "line 4 has 'step'"),
        (
            ("# " + SPACED).replace("30 ", "# step m energy\n30 "),
            "columns change at line 4",
        ),
        (SPACED + "a b c d\n" + "1 2 3 4\n" * 2 + SPACED * 3, "line 6 has 4 fields"),
        ("1 2.5\n" * 100 + "a b c\n" + "1 2 3.5\n" * 11, "line 101 has 3 fields"),
        ("1 2.5\n" * 11 + "a b c\n" + "1 2 3.5\n" * 100, "line 12 has 3 fields"),
        ("1 2.5\n" * 9 + "**** 1e-3\n" * 2, "line 10 has '[*]+'"),
        (CLEAN + ",-5.625,0.015\n", "line 6 has no step"),
        ("a\tb\n1,234\t1\n2,345\t2\n", "thousands"),
        ("a;b\n1.234,5;1\n2.345,5;2\n", "line 2 has '1.234,5'"),
        ("1,5\n3,25\n2,75\n4,5\n", "two numbers, or one"),
        (CLEAN.replace("energy", "énergie").encode("cp1252"), "encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "compression is damaged"),
        (bytes(range(256)), "not a text table"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(read, content, message):
    with pytest.raises(ValueError, match=f"run.txt: .*{message}"):
        read(content)


def test_options_settle_what_a_file_does_not_show(read):
    assert list(read("1,5\n3,25\n2,75\n", decimal=",").column_1) == [1.5, 3.25, 2.75]
    assert list(read("1,5\n3,25\n2,75\n", decimal=".").column_2) == [5, 25, 75]
    assert list(read("x\n1,5\n3,25\n2,75\n").x) == [1.5, 3.25, 2.75]
    assert list(
        read("é:b\n1:5\n".encode("cp1252"), delimiter=":", encoding="cp1252")
    ) == ["é", "b"]


@pytest.mark.parametrize("text", [CLEAN, SPACED, CLEAN.replace("0.00", "1.5e-0")])
def test_a_last_line_cut_anywhere_is_dropped_with_a_warning(read, text):
    for end in range(text.index("40") + 1, len(text) - 1):
        with pytest.warns(AutocorrWarning, match="line 5, the last, is dropped"):
            assert list(read(text[:end]).step) == [10, 20, 30]


def test_columns_without_names(read):
    run = read(ROWS)
    assert (list(run), list(run.step)) == (["column_2", "column_3"], [10, 20, 30, 40])
    assert list(read("0.5\n0.25\n0.75\n").column_1) == [0.5, 0.25, 0.75]
    with pytest.warns(AutocorrWarning, match="no names"):
        assert read("step,energy\n" + ROWS).sizes == {"step": 4}


@pytest.mark.parametrize("index", [True, False])
def test_what_pandas_writes(read, index):
    values = np.random.default_rng(0).random((20, 3))
    run = read(pd.DataFrame(values).to_csv(index=index))
    np.testing.assert_array_equal(run[["0", "1", "2"]].to_dataarray().T, values)


@pytest.mark.parametrize("index_name", [None, "step"])
@pytest.mark.parametrize(
    ("levels", "names"),
    [
        (["xyz", "abc"], ["x", "y", "z"]),
        (["xxy", "aba"], ["x.a", "x.b", "y.a"]),
        (["xxy", [0, 1, 0]], ["x.0", "x.1", "y.0"]),
    ],
)
def test_a_header_of_several_rows(read, levels, names, index_name):
    values = np.random.default_rng(0).random((20, 3))
    columns = pd.MultiIndex.from_arrays(list(map(list, levels)))
    run = read(pd.DataFrame(values, columns=columns).rename_axis(index_name).to_csv())
    assert (list(run), list(run.step)) == (names, list(range(20)))
    np.testing.assert_array_equal(run.to_dataarray().T, values)


def test_a_line_break_in_a_name(read):
    text = CLEAN.replace("energy,m", '"energy\n(eV)","m\nper\nsite"')
    assert list(read(text)) == ["energy (eV)", "m per site"]
    with pytest.raises(ValueError, match="line 6 has 2 fields"):
        read(text.replace(",0.002", ""))


def test_a_last_number_that_lost_its_exponent(read):
    text = "x\n0\n" + "1.25e-05\n3.5e-05\n" * 10
    with pytest.warns(AutocorrWarning, match="'2.75', is far from the others"):
        assert read(text + "2.75").x.size == 21
    assert read(text + "2e-05").x.size == read(text + "2.75\n").x.size == 22


def test_leading_zeros_cost_no_digits(read):
    run = read("x,y\n0.00000000000000000123,1.5\n0.000000000000000456789,2.5\n")
    assert list(run.x) == [1.23e-18, 4.56789e-16]


def test_counters_become_coordinates_and_nothing_else_does(read):
    run = read(
        "Time (ps),T,Step,x,x\n0.5,300,1,1,NA\n1.0,290,2,2,true\n1.5,295,3,3,inf\n"
    )
    assert (list(run), list(run.step)) == (["T", "x", "x_"], [1, 2, 3])
    np.testing.assert_array_equal(run.x_, [np.nan, 1, np.inf])
    assert read("Time (ps),x\n0.5,1\n1.0,2\n").step.units == "ps"
    assert read("x,Time（ps）\n3,0.5\n2,1.0\n").step.units == "ps"


def test_a_column_of_text_is_left_out_with_a_warning(read):
    with pytest.warns(AutocorrWarning, match="column 'move' is left out"):
        assert list(read("move,x\nflip,1.5\nswap,2.5\n")) == ["x"]


def test_several_files_are_replicas(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    paths[0].write_text(CLEAN[: CLEAN.index("30")])
    paths[1].write_text(EXPECTED[["m", "energy"]].to_pandas().to_csv())
    run = open_table(paths[:2])
    longer = run.isel(replica=1, drop=True).drop_vars("steps_padded_to")
    xr.testing.assert_equal(longer, EXPECTED)
    np.testing.assert_array_equal(run.m[0], [0.001, 0.002, np.nan, np.nan])

    paths[2].write_text(CLEAN.replace("40,", "30,"))
    with pytest.warns(AutocorrWarning, match="position 3"):
        assert "step" not in open_table(paths).coords
    paths[2].write_text(CLEAN.replace("energy", "e"))
    with pytest.raises(ValueError, match=r"only one of them has \['e', 'energy'\]"):
        open_table(paths)


def test_a_zip_file_of_one_table(tmp_path):
    for name in ("a.csv", "b.csv"):
        with zipfile.ZipFile(tmp_path / "run.zip", "a") as archive:
            archive.writestr(name, CLEAN)
        if name == "a.csv":
            xr.testing.assert_allclose(open_table(tmp_path / "run.zip"), EXPECTED)
    with pytest.raises(ValueError, match="zip file of 2 files"):
        open_table(tmp_path / "run.zip")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_much_text_is_refused(read, pack, monkeypatch):
    monkeypatch.setattr("xautocorr.readers.text.decoding.MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="zarr"):
        read(pack((CLEAN + ROWS * 20).encode()))


@pytest.mark.parametrize("around", ["", "1\n"])
def test_an_overlong_line_is_refused(read, around):
    with pytest.raises(ValueError, match="line of over 4 MiB"):
        read(around + "1.5 " * (2**20 + 1) + "\n" + around)


def test_any_number_of_zeros_after_a_crash(read):
    xr.testing.assert_allclose(read(CLEAN + "\0" * 2**26), EXPECTED)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_wide_table_is_read_as_a_narrow_one(read, delimiter):
    values = np.random.default_rng(0).normal(size=(30, 300))
    values[4, 7] = np.nan
    frame = pd.DataFrame(values).add_prefix("x")
    text = frame.to_csv(sep=delimiter, index=False, na_rep="nan")
    for same in (text, text.replace("nan", "NA"), text.replace("e-", "D-")):
        np.testing.assert_array_equal(read(same).to_dataarray().T, values)
    with pytest.raises(ValueError, match="line 6 has 'x' in column 'x7'"):
        read(text.replace("nan", "x"))
