"""The code in the README, the manual and the examples runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import blocks, run_page
from xautocorr import Status

ROOT = Path(__file__).parents[1]
# This page needs a log and NumPyro, and so has a test of its own.
CONTROLS = ROOT / "docs/control-variates.md"
PAGES = sorted({*(ROOT / "docs").glob("*.md")} - {CONTROLS})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_a_page_does_what_it_shows(page, capsys):
    run_page(page, capsys)


def test_the_recipes_for_control_variates(data, capsys):
    pytest.importorskip("numpyro", reason="the recipe for NUTS needs numpyro")
    Path("npt.log").symlink_to(data / "lammps-own/npt.log")
    # The draws depend on the machine, so their digits are not compared.
    mu = run_page(CONTROLS, capsys)["mu"].autocorr.summary()
    assert abs(mu.value - 4.3968) < 4 * mu.std_error < 0.06


def test_the_readme_runs_on_the_output_of_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"))
    assert Path("output/spectrum.png").is_file()
    readme = ROOT / "README.md"
    assert len(readme.read_text(encoding="utf-8").splitlines()) <= 110
    names = run_page(readme, capsys)
    shown = re.findall(r"^(print.*)  # (.*)", readme.read_text(encoding="utf-8"), re.M)
    assert shown
    for statement, output in shown:
        capsys.readouterr()
        exec(statement, names)
        assert capsys.readouterr().out.strip() == output


def test_each_flag_has_its_row():
    page = (ROOT / "docs/status.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` = (\d+) \|", page, re.M)
    assert rows == [(flag.name, str(flag.value)) for flag in Status]


def test_the_page_of_results_follows_their_table():
    script = runpy.run_path(str(ROOT / "docs/write_results.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert script["written"](page) == page, "run docs/write_results.py"
    assert script["written"](page.replace("| `ess` |", "| `other` |")) == page


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("paper_var1.py --quick", r"likelihood: tau_int (9\d|1[01]\d)\."),
        ("paper_ising.py --quick", r"wolff M²( +\d+\.\d){6}"),
        ("paper_exponent.py --quick", r"random +(2\.[0-3]|1\.9)(.|\n)*wolff +0\.[1-5]"),
        ("until_precise.py", r"= 0\.85\d+ ± 0\.00(1\d|20), status 0\n$"),
        ("growing_campaign.py", r"passes(.|\n)*cross at T = 2\.2[0-6]\d+\(\d+\)\.\n$"),
        ("cluster.py", r"noise,3,0\.(49|50).*,33554432,"),
    ],
)
def test_an_example_runs(command, expected):
    script, *options = command.split()
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples" / script, *options], text=True, timeout=250
    )
    assert re.search(expected, output), output
