"""What LAMMPS itself writes, against the averages that it takes itself."""

import json
from pathlib import Path

import numpy as np
import pytest

from xautocorr import AutocorrWarning, open_run

pytestmark = pytest.mark.filterwarnings("error::xautocorr.AutocorrWarning")

FLUID = """
units lj
lattice fcc 0.8442
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 1.0
velocity all create 1.44 87287
pair_style lj/cut 1.6
pair_coeff 1 1 1.0 1.0
neigh_modify every 1 delay 0 check yes
fix 1 all nve
thermo 10
variable t equal temp
variable e equal pe
compute rdf all rdf 5
compute slabs all chunk/atom bin/1d z lower 0.25 units reduced
print "$(count(all)) $(vol) $(mass(all))"
"""
# The 40 samples from step 10 to step 400, averaged in one.
AVERAGES = """
fix scalars all ave/time 10 40 400 v_t v_e
fix vector all ave/time 10 40 400 c_rdf[2] mode vector
fix slabs all ave/chunk 10 40 400 slabs density/number
"""
REPORT = """
print '[$(f_scalars[1]), $(f_scalars[2]), $(f_vector[4]), $(f_slabs[2][3])]' file own
"""
TABLE = "thermo_style custom step temp pe"


@pytest.fixture
def simulate(lammps):
    def run(setup, runs="run 400"):
        lammps("\n".join([FLUID, setup, AVERAGES, runs, REPORT]))
        own = json.loads(Path("own").read_text())
        return dict(zip(["temp", "pe", "rdf", "density"], own, strict=True))

    return run


def assert_average(samples, expected):
    np.testing.assert_array_equal(samples.step, np.arange(0, 401, 10))
    np.testing.assert_allclose(samples[1:].mean(), expected, rtol=5e-5)


@pytest.mark.parametrize(
    ("setup", "runs"),
    [
        ("thermo_style one", "run 400"),
        ("thermo_style multi", "run 150\nrun 250"),
        ("thermo_style yaml", "run 150\nrun 250"),
        (TABLE, "run 100\nrun 100 post no\nrun 200 pre no"),
        (TABLE + "\nthermo_modify line multi", "run 400"),
        (TABLE + "\nthermo_modify format float %.12e", "run 400"),
        ("minimize 0 0 7 100\nreset_timestep 0\n" + TABLE, "run 400"),
        (
            "thermo_style custom time step temp pe",
            "run 400 pre no post no every 50 NULL",
        ),
        ("thermo_style custom pe cpu temp step", "run 200\nrun 200 pre no"),
    ],
)
def test_thermo_output(simulate, setup, runs):
    own = simulate(setup, runs)
    run = open_run("log.lammps")
    assert_average(run.Temp, own["temp"])
    assert run.rows_kept == 41


@pytest.mark.parametrize("printed", ["$(step+3) 1 2", "99999 1 2", "$t $e $e"])
def test_lines_that_a_fix_prints_between_the_rows(simulate, printed):
    own = simulate(f'{TABLE}\nfix p all print 25 "{printed.replace("$t", "${t}")}"')
    with pytest.warns(AutocorrWarning, match="lines not fitting the table"):
        run = open_run("log.lammps")
    assert_average(run.Temp, own["temp"])


@pytest.mark.parametrize("file", ["out.txt", "out.yaml"])
@pytest.mark.parametrize("runs", ["run 400", "run 150\nrun 250"])
def test_averages_over_time(simulate, file, runs):
    own = simulate(
        f"fix a all ave/time 10 1 10 v_t v_e file scalar-{file}\n"
        f"fix b all ave/time 10 1 10 c_rdf[*] mode vector file vector-{file}\n"
        f"fix c all ave/time 10 1 10 c_rdf[2] mode vector file single-{file}",
        runs,
    )
    scalars = open_run(f"scalar-{file}")
    assert_average(scalars.v_t, own["temp"])
    assert_average(scalars.v_e, own["pe"])
    for name in ("vector", "single"):
        run = open_run(f"{name}-{file}")
        assert_average(run["c_rdf[2]"].sel(Row=4), own["rdf"])
        assert (run.sizes["Row"], run.rows_in_files, run.rows_kept) == (5, 205, 205)


def test_averages_of_averages(simulate):
    own = simulate("fix a all ave/time 10 4 40 v_t file out")
    np.testing.assert_allclose(open_run("out").v_t.mean(), own["temp"], rtol=1e-5)


def test_running_averages_are_flagged(simulate):
    simulate("fix a all ave/time 1 1 1 v_t ave running file out")
    with pytest.warns(AutocorrWarning, match="flagged"):
        assert open_run("out").v_t.autocorr.summary("step", discard="auto").status


def test_a_profile_and_a_histogram(simulate):
    own = simulate(
        "fix a all ave/chunk 10 1 10 slabs density/number file profile\n"
        "fix b all ave/histo 10 1 10 -9 9 6 vx mode vector file histogram"
    )
    profile = open_run("profile")
    assert list(profile.Coord1) == [0.125, 0.375, 0.625, 0.875]
    assert_average(profile["density/number"].sel(Chunk=2), own["density"])
    assert (open_run("histogram").Count.sum("Bin") == 32).all()


def test_a_job_that_was_killed_and_went_on_in_the_same_log(simulate, lammps):
    own = simulate(f"{TABLE} press\nrestart 200 saved", "run 400")
    text = Path("log.lammps").read_text()
    killed = text[: text.index("       330") + 20]
    lammps(f"read_restart saved.200\nfix 1 all nve\nthermo 10\n{TABLE} press\nrun 200")
    Path("both").write_text(killed + "\n" + Path("log.lammps").read_text())
    with pytest.warns(AutocorrWarning, match="left out 1 line .* '330 "):
        run = open_run("both")
    np.testing.assert_array_equal(run.step, np.arange(0, 401, 10))
    np.testing.assert_allclose(run.Temp[1:].mean(), own["temp"], rtol=0.02)
