"""Each code's conventions, on small files laid out as the code writes them."""

from pathlib import Path

import numpy as np
import pytest

from xautocorr import AutocorrWarning, open_run, open_table

pytestmark = pytest.mark.filterwarnings("error")


def write(text, name="run.txt"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def stan(settings, warm_up, marked=True):
    above = "".join(f"#   {line}\n" for line in settings.split(";"))
    return (
        f"# stan_version_major = 2\n{above}lp__,theta\n"
        + "-9.5,9.5\n" * warm_up
        + "# Adaptation terminated\n# Step size = 0.9\n" * marked
        + "-1.5,0.25\n-2.5,0.75\n-1.0,0.5\n# \n#  Elapsed Time: 0.01 seconds\n"
    )


@pytest.mark.parametrize(
    "text",
    [
        stan("num_warmup = 4;save_warmup = 1", 4),
        stan("num_warmup = 10;save_warmup = true;thin = 3", 4),
        stan("num_warmup = 10;save_warmup = 1;thin = 3", 4, marked=False),
        stan("warmup=4;save_warmup=1;thin=1", 4, marked=False),
        stan("num_warmup = 4;save_warmup = false (Default)", 0),
        stan("num_warmup = 2;save_warmup = 1;algorithm = fixed_param", 0, False),
        stan("method = variational", 1, marked=False),
    ],
)
def test_stan_gives_its_draws(text):
    assert list(open_run(write(text)).theta) == [0.25, 0.75, 0.5]


def test_stan_literally_joined_and_unfinished(capsys):
    text = stan("num_warmup = 4;save_warmup = 1", 4)
    assert open_run(write(text * 2)).theta.values.tolist() == [[0.25, 0.75, 0.5]] * 2
    assert capsys.readouterr().err == (
        "xautocorr: run.txt: Stan CSV; put its 2 series along 'replica'; kept 6 of 14 "
        "rows, and left out 8 of warm-up\n"
    )
    assert len(open_run(write(text), literal=True).theta) == 7
    with pytest.warns(AutocorrWarning, match="open_run drops the rows"):
        assert len(open_table("run.txt").theta) == 7
    with pytest.raises(ValueError, match="all its rows are warm-up"):
        open_run(write(text[: text.index("# Adapt")]))


CHAIN = "3 0.5 1.0 7.0\n1 0.7 5.0 8.0\n2 0.2 2.0 6.0\n"
PARAMETERS = """\
data.parameters['a'] = [1.0, None, None, 0.1, 1, 'cosmo']
data.parameters['b'] = [0, None, None, 0, 1, 'derived']
data.parameters['fixed'] = [1.0, None, None, 0, 1, 'cosmo']
"""


@pytest.mark.parametrize(
    ("chain", "beside", "names"),
    [
        ("gd_1.txt", "gd.paramnames", "a\ta_1\nb*  \\beta x\n"),
        ("gd.2.txt", "gd.paramnames", "a\nb\n"),
        ("gd.txt", "gd.paramnames", "a\nb\n"),
        ("2020-01-31_500__1.txt", "2020-01-31_500_.paramnames", "a \t a\nb \t b\n"),
        ("2020-01-31_500__1.txt", "log.param", PARAMETERS),
    ],
)
def test_chains_with_multiplicities(chain, beside, names):
    write(names, beside)
    run = open_run(write(CHAIN, chain))
    assert list(run) == ["minuslogpost", "a", "b"]
    assert run.weight.attrs == {"xautocorr_role": "weights"}
    assert list(run.weight) == [3, 1, 2]
    assert "weight" in open_run(chain, weights=False).data_vars
    with pytest.warns(AutocorrWarning, match="applies its weights and names"):
        assert "column_1" in open_table(chain)


def test_doubts_about_chains():
    write("a\n", "gd.paramnames")
    with pytest.raises(ValueError, match=r"4 columns, but gd\.paramnames names 1"):
        open_run(write(CHAIN, "gd_1.txt"))
    text = (
        CHAIN + "# After 3 accepted steps: update proposal with max(R-1) = 1\n" + CHAIN
    )
    run = open_run(write(CHAIN + text, "2020-01-31_500__1.txt"))
    assert list(run.weight) == [3, 1, 2]
    assert run.rows_left_out == "6 before the last change of the proposal"
    with pytest.raises(ValueError, match=r"no rows after the last change.* literal"):
        open_run(write(text.removesuffix(CHAIN), "2020-01-31_500__1.txt"))


def test_stan_declares_its_deepest_tree():
    text = stan("max_depth = 12", 0).replace("theta", "treedepth__")
    assert open_run(write(text)).treedepth__.max_depth == 12


@pytest.mark.parametrize(("weights", "average"), [((3, 1), -1.5), ((0, 0), -2)])
def test_qmcpack_weighs_its_blocks(weights, average):
    text = "#   index  LocalEnergy  BlockWeight  BlockCPU\n0 -1 {} 0.2\n1 -3 {} 0.1\n"
    run = open_run(write(text.format(*weights)))
    found = np.average(run.LocalEnergy, weights=run.coords.get("BlockWeight"))
    assert found == average


def test_charmm_without_its_averages():
    def record(tag, step, energy):
        return (
            f"{tag}>{step:9}{step / 500:13.5f}{energy:13.5f}{-123456.5:13.5f}\n"
            f"{tag} PROP>    {0.5:13.5f}{'*' * 13 if step == 20 else 7:>13}\n"
            " ----------       ---------    ---------\n"
        )

    legend = (
        " CHARMM>    dyna leap start nstep 20\n    1   2   3\n"
        "DYNA DYN: Step         Time      TOTEner       ENERgy\n"
        "DYNA PROP:             GRMS      HFCTote\n ----------    ---------\n"
    )
    records = [record("DYNA", 0, 1), record("DYNA", 10, 2), record("AVER", 10, 9)]
    run = open_run(write(legend + "".join(records) + legend + record("DYNA", 20, 3)))
    assert (list(run.step), list(run.TOTEner)) == ([0, 0.02, 0.04], [1, 2, 3])
    assert (list(run.ENERgy), list(run.GRMS)) == ([-123456.5] * 3, [0.5] * 3)
    np.testing.assert_array_equal(run.HFCTote, [7, 7, np.nan])


@pytest.mark.parametrize(
    ("low", "high", "period"),
    [
        ("-pi", "pi", 2 * np.pi),
        ("0", "2*pi", 2 * np.pi),
        ("0", "pi*2", 2 * np.pi),
        ("-1.5", "+pi/2", 3.0708),
    ],
)
def test_plumed_periods(low, high, period):
    header = f"#! FIELDS time phi d\n#! SET min_phi {low}\n#! SET max_phi {high}\n"
    path = write(header + "0 1.5 2\n1 -1.5 3\n2 0.5 2\n")
    run = open_run(path)
    assert (run.phi.period, run.d.attrs) == (pytest.approx(period, rel=1e-5), {})
    run = open_run(path, period={"phi": None, "d": 5})
    assert (run.phi.attrs, run.d.period) == ({}, 5)
    with pytest.raises(ValueError, match="names 'psi'"):
        open_run(path, period={"psi": 1})
    with pytest.warns(AutocorrWarning, match="phi as periodic"):
        open_table(path)


def test_plumed_periods_in_a_later_header():
    fields, bounds = "#! FIELDS time phi\n", "#! SET min_phi 0\n#! SET max_phi 4\n"
    path = write(f"{fields}0 1.5\n1 2.5\n{fields}{bounds}2 0.5\n3 1.5\n")
    assert open_run(path).phi.period == 4


@pytest.mark.parametrize(
    "rows", ["0 1 3 5 7\n1 1 3 5 7\n", "0 1 3\n1 1 3\n&\n0 5 7\n1 5 7\n"]
)
def test_grace_legends_skip_error_bars(rows):
    above = '@ xaxis label "Time"\n@TYPE xydy\n@ s0 legend "A"\n@ s1 legend "B"\n'
    found = open_run(write(above + rows)).mean().to_pandas().to_dict()
    assert found == {"A": 1, "A_dy": 3, "B": 5, "B_dy": 7}


def test_names_beside_the_target_of_a_link():
    Path("far").mkdir()
    write("a  a\n", "far/g.paramnames")
    Path("link").symlink_to(write("3 0.5 1.5\n1 0.7 2.5\n2 0.1 0.5\n", "far/g_1.txt"))
    assert list(open_run("link").a.weight) == [3, 1, 2]


def test_ipi_ranges_and_units():
    run = open_run(
        write(
            "# column   1     --> step : The step.\n"
            "# column   2     --> time{picosecond} : The time.\n"
            "# cols.    3-4   --> atom_x{angstrom}(0) : A position.\n"
            "0 0.0 1.5 2.5\n1 0.5 1.0 2.0\n2 1.0 1.2 2.2\n"
        )
    )
    assert list(run) == ["atom_x(0).1", "atom_x(0).2"]
    assert (run.time.units, run["atom_x(0).2"].units) == ("picosecond", "angstrom")


SETS = ["0 1.5\n1 2.5\n2 0.5\n3 1.0\n4 2\n", "0 7.5\n1 8.5\n2 6.5\n3 7.0\n4 8\n"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('@ s0 legend "a"\n@ s1 legend "b"\n{}&\n{}&\n', ["a", "b"]),
        ("@target G0.S0\n@type xy\n{}@target G0.S1\n@type xy\n{}", ["set_0", "set_1"]),
        ("{}&\n{}", ["set_0", "set_1"]),
        ("{}\n\n{}", ["set_0", "set_1"]),
    ],
)
def test_stacked_sets(text, names):
    if "\n\n" in text:  # Without a separator, only longer sets show their clock.
        sets = ["".join(f"{i} {s + i % 3}\n" for i in range(20)) for s in (0.5, 6.5)]
    else:
        sets = SETS
    run = open_run(write(text.format(*sets)))
    assert list(run) == names
    assert run[names[0]].max() < 3 < 6 < run[names[1]].min()


@pytest.mark.parametrize(
    ("chains", "index"),
    [
        (["CODAchain1.txt", "CODAchain2.txt"], "CODAindex.txt"),
        (["coda1.txt", "coda2.txt"], "codaIndex.txt"),
        (["line1.out", "line2.out"], "line.ind"),
    ],
)
def test_coda(chains, index):
    write("mu 1 5\nb[1,2]\t6\t10\n", index)
    run = open_run([index, *(write("".join(SETS), name) for name in chains)])
    assert dict(run.sizes) == {"replica": 2, "step": 5}
    assert (run.mu.mean(), run["b[1,2]"].mean()) == (1.5, 7.5)
    write("mu 1 4\nb 5 10\nc 11 15\n", index)
    with pytest.raises(ValueError, match=r"10 rows, but .* lists 15"):
        open_run(chains[0])


def lammps(rows, header="Step Temp c_p[1]", after=""):
    return (
        "run 100\nPer MPI rank memory allocation (min/avg/max) = 3 | 3 | 3 Mbytes\n"
        f"{header}\n{rows}Loop time of 0.1 on 1 procs for 100 steps\n{after}\n1 2 3\n"
    )


def test_lammps_runs_that_go_on_are_one():
    path = write(
        lammps("0 0 9\n7 0 9\n", after="Minimization stats:")
        + lammps("0 1.5 1\nWARNING: lost (x.cpp:1)\n10 2.5 1\n1 0.97 3\n20 9 1\n")
        + lammps("20 3.5 1\n30 4.5 2\n", "   Step          Temp        c_p[1]   ")
    )
    with pytest.warns(AutocorrWarning, match="not fitting the table.* '1 0.97 3'"):
        run = open_run(path)
    assert (run.rows_in_files, run.rows_kept) == (11, 4)
    assert run.rows_left_out == (
        "2 of minimisations, 3 outside any table, 1 not fitting the table, 1 that a "
        "restart repeats"
    )
    assert list(run) == ["Temp", "c_p[1]"]
    assert (list(run.step), list(run.Temp)) == ([0, 10, 20, 30], [1.5, 2.5, 3.5, 4.5])
    with pytest.raises(ValueError, match="open_run reads a LAMMPS log"):
        open_table("run.txt")


def test_other_lammps_runs_stay_apart():
    path = write(
        lammps("0 1.5 1\n10 2.5 1\n")
        + lammps("0 3.5 1\n10 4.5 1\n")
        + lammps("5.5 10\n6.5 20\n", "Temp Step")
    )
    tree = open_run(path)
    found = [list(run.Temp) for run in tree.children.values()]
    assert found == [[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]]
    assert list(open_run(path, group="run_3").step) == [10, 20]


def test_lammps_jobs_after_minimisations_of_different_length_stay_apart():
    jobs = [lammps(f"{n} {n} 1\n100 {n} 1\n200 {n} 1\n") for n in (37, 52)]
    tree = open_run(write("".join(jobs)))
    assert [list(run.Temp) for run in tree.children.values()] == [[37] * 3, [52] * 3]


MULTI = "------------ Step {} ----- CPU = 0.1 (sec) -------------\nE = 1 Temp = {}\n"


@pytest.mark.parametrize(
    "text",
    [
        lammps(
            "data:\n  - [0, 1.5, ]\n  - [10, 2.5, ]\n...\n",
            "---\nkeywords: ['Step', 'Temp', ]",
        ),
        lammps(MULTI.format(10, 2.5), MULTI.format(0, 1.5).strip()),
    ],
)
def test_other_styles_of_lammps(text):
    run = open_run(write(text))
    assert (list(run.step), list(run.Temp)) == ([0, 10], [1.5, 2.5])


def test_a_log_that_is_cut_off():
    text = lammps("0 1.5 1\n10 2.5 1\n20 3.5 1234\n")
    with pytest.warns(AutocorrWarning, match="cut off"):
        assert list(open_run(write(text[: text.index("34")])).step) == [0, 10]
    with pytest.raises(ValueError, match="no samples"):
        open_run(write(text[: text.index("0 1.5")]))


def test_namd_without_its_minimisation_or_a_first_title():
    title = "ETITLE:  TS  BOND  TEMP\n\n"
    text = f"ENERGY: 10 1 299\nWRITING 1 2\n{title}ENERGY: 20 2 301\n"
    assert list(open_run(write(text)).TEMP) == [299, 301]
    before = f"TCL: Minimizing for 9 steps\n{title}ENERGY: 0 9 0\nTCL: Running for 9\n"
    assert list(open_run(write(before + text)).TEMP) == [299, 301]


def amber(step, time, temperature, title=""):
    return (
        f"{title}\n NSTEP = {step}   TIME(PS) = {time}  TEMP(K) = {temperature}\n"
        " 1-4 NB =  1.5  VOLUME = ********\n Ewald error estimate: 0.1E-03\n"
        f" {'-' * 78}\n"
    )


def test_amber_parts_are_ordered_by_their_time():
    end = amber(2, 0, 1, "      A V E R A G E S   O V E R") + "| Total = 7\n"
    write(amber(1, 0.5, 301) + amber(2, 1.0, 302) + end, "a")
    write(amber(1, 1.5, 303) + amber(2, 2.0, 304) + end, "b")
    run = open_run(["b", "a"])
    assert list(run) == ["TEMP(K)", "1-4 NB", "VOLUME"]
    assert list(run["TEMP(K)"]) == [301, 302, 303, 304]
    assert run.VOLUME.isnull().all()
    assert run.step.units == "ps"


def test_hande():
    run = open_run(
        write(
            "\n   HANDE\n\n 1 2 3 4 5\n # H psips: the population.\n\n"
            " #     iterations   Shift       \\sum H_0j N_j    # H psips   time   \n"
            " #              0   0.0E+00      0.0E+00      1.0E+01    0.0000 \n"
            "               10   0.0E+00     -4.5E-01      1.9E+01    0.0003 \n"
            " # WARNING: more than 3 particles spawned\n"
            "               20   1.0E+00     -6.0E-01      3.0E+01    0.0001 \n"
            "\n Timing breakdown\n 1 2 3 4 5\n"
        )
    )
    assert list(run) == ["Shift", "\\sum H_0j N_j", "# H psips", "time"]
    assert (list(run.step), list(run["# H psips"])) == ([10, 20], [19, 30])


def test_colvars_vectors_between_scalars():
    header = "# step    d     v     e\n"
    run = open_run(write(f"{header}0 1.5 ( 1 , -2 ) 3\n{header}5 2.5 ( 4 , -5 ) 6\n"))
    assert run.to_pandas().to_dict("list") == {
        "d": [1.5, 2.5],
        "v.1": [1, 4],
        "v.2": [-2, -5],
        "e": [3, 6],
    }


def test_what_does_not_fit_a_header_is_reported():
    with pytest.warns(AutocorrWarning, match="left out 1 line .* '10 2.5'"):
        assert open_run(write(lammps("0 1.5 1\n10 2.5\n20 3.5 1\n"))).Temp.size == 2
    with pytest.raises(ValueError, match=r"does not name its 2 columns.* literal"):
        open_run(write("#! FIELDS time x y\n0 1.5\n1 2.5\n2 0.5\n"))
    assert "x" in open_run(write("\x1b[32m# time x\x1b[0m\n0 1.5\n1 2.5\n"))
