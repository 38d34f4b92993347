import pytest
import xarray as xr

from tests.support import ar
from xautocorr import external, paper_table

MASS = xr.DataArray([0.1258, 3e-9, float("nan")], {"a|b": ["<x_1>", "[%]", "none"]})


def estimates():
    mass = external(MASS, MASS / 50, "m")
    return xr.Dataset({"m_$": mass, "pole": 1 / (mass - 0.125)})


def test_markdown():
    lines = paper_table(estimates()).splitlines()
    rows = [[cell.strip() for cell in line[2:-2].split(" | ")] for line in lines[:4]]
    assert rows[0] == [r"a\|b", r"m\_\$", "pole"]
    assert rows[2] == [r"\<x\_1\>", "0.1258(25)", "1.3(3.9)e+03!"]
    assert lines[4:] == ["", "! flagged: nonlinear"]


def test_latex():
    text = paper_table(estimates(), "latex")
    assert r"\textless{}x\_1\textgreater{} &" in text
    assert r"{[}\%] & $3.000(60)\times 10^{-9}$ &" in text
    assert r"$1.3(3.9)\times 10^{3}$$^\dagger$ \\" in text
    assert r"\multicolumn{3}{l}{$^\dagger$ flagged: nonlinear}" in text


def test_html():
    assert "<tr><td>&lt;x_1&gt;</td><td>0.1258(25)</td>" in paper_table(
        estimates(), "html"
    )


def test_summaries_whose_variables_differ_in_their_dimensions(through):
    x = ar(0.5, 5000, 2)
    run = through(
        xr.Dataset({"x": x, "one": x[0].drop_vars("replica", errors="ignore")})
    )
    assert paper_table(run.autocorr.summary("step")) == paper_table(
        run.autocorr.estimate("step")
    )
    tables = paper_table(run.autocorr.summary("step")).split("\n\n")
    assert sorted(len(table.splitlines()) for table in tables) == [3, 4]
    assert len(paper_table(run.one.autocorr.summary()).splitlines()) == 3
    with pytest.raises(TypeError, match="takes estimates, or the result of summary"):
        paper_table(run)
