import bz2
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xautocorr
from tests.support import blocks

KT = 8.314462618e-3 * 300
LABELS = "0.0000", "0.5000", "1.0000"


def dhdl(path, own, listed=LABELS, times=range(6), subtitle=None):
    """Its ΔH is the time plus 100 times the column's number."""
    subtitle = subtitle or rf"T = 300 (K) \xl\f{{}} state 0: fep-lambda = {own}"
    legends = [rf"\xD\f{{}}H \xl\f{{}} to {label}" for label in listed]
    legends.append("pV (kJ/mol)")
    lines = ['@    xaxis  label "Time (ps)"', "@TYPE xy", f'@ subtitle "{subtitle}"']
    lines += [f'@ s{k} legend "{legend}"' for k, legend in enumerate(legends)]
    columns = [(*LABELS, label).index(label) for label in listed]
    for t in times:
        lines.append(" ".join(map(str, [t, *(t + 100.0 * k for k in columns), 0.7])))
    path.write_text("\n".join(lines) + "\n")
    return path


def opened(paths, temperature=300):
    return xautocorr.open_windows(paths, temperature=temperature, quiet=True)


def test_benzene_gives_the_result_of_pymbar(data):
    u = opened(sorted((data / "gromacs-benzene-windows").iterdir(), reverse=True))
    assert u.sampled.values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    found = u.autocorr.multistate().free_energy.sel(evaluated=1).autocorr.summary()
    assert found.value.item() == pytest.approx(3.0412, abs=5e-5)
    assert found.std_error.item() == pytest.approx(0.0209, rel=0.1)
    assert found.status == 0


def test_vectors_are_labels_and_one_window_does_not_reach_the_end(data):
    u = opened(data / "gromacs-complex/dhdl_00.xvg")
    assert dict(u.sizes) == {"sampled": 1, "evaluated": 30, "step": 1001}
    assert u.sampled.item() == "(0.0000, 0.0000, 0.0000)"
    first = u.sel(evaluated="(0.2500, 0.0000, 1.0000)")[0, 0]
    assert first.item() == pytest.approx(12.095122 / KT)
    assert u.autocorr.multistate().status[-1] & xautocorr.Status.HEAVY_TAILS


def test_parts_are_joined_and_shorter_windows_padded(tmp_path):
    u = opened(
        [
            dhdl(tmp_path / "c.xvg", "1.0000", times=range(50, 54)),
            dhdl(tmp_path / "b.xvg", "0.0000", times=range(5, 10)),
            dhdl(tmp_path / "a.xvg", "0.0000"),
        ]
    )
    assert u.dims == ("sampled", "evaluated", "step")
    expected = [np.arange(100, 110), [150, 151, 152, 153, *[np.nan] * 6]]
    np.testing.assert_allclose(KT * u.sel(evaluated=0.5), expected)


@pytest.mark.filterwarnings("ignore::xautocorr.AutocorrWarning")
@pytest.mark.parametrize(
    ("schedule", "expected"), [([0, 2, 1], [0, 0.5, 1]), ([2, 1, 0], [1, 0.5, 0])]
)
def test_a_window_that_was_added_later_is_not_the_end(tmp_path, schedule, expected):
    listed, files = [LABELS[k] for k in schedule], []
    for k, label in enumerate(listed):
        subtitle = rf"T = 300 (K) \xl\f{{}} state {k}: fep-lambda = {label}"
        files.append(dhdl(tmp_path / f"{k}.xvg", label, listed, subtitle=subtitle))
        text = files[-1].read_text().replace("pV (kJ/mol)", r"dH/d\xl\f{} fep-lambda")
        files[-1].write_text(text)
    slopes = xautocorr.open_windows(files, temperature=300, derivative=True)
    for labels in (opened(files).sampled, opened(files).evaluated, slopes.lambdas):
        assert labels.values.tolist() == expected


def test_other_files_of_a_window_are_replicas(tmp_path):
    owns = "0.0000", "0.0000", "0.5000"
    u = opened([dhdl(tmp_path / f"{k}.xvg", own) for k, own in enumerate(owns)])
    counts = u.isel(evaluated=0).count("step").transpose("sampled", "replica")
    assert counts.values.tolist() == [[6, 6], [6, 0]]


def test_files_that_list_their_neighbours_are_nan_elsewhere(tmp_path):
    lists = LABELS[:2], LABELS, LABELS[1:]
    paths = [
        dhdl(tmp_path / f"{own}.xvg", own, listed)
        for own, listed in zip(LABELS, lists, strict=True)
    ]
    assert opened(paths[::-1]).count("step").values.tolist() == [
        [6, 6, 0],
        [6, 6, 6],
        [0, 6, 6],
    ]
    assert opened(paths[1:]).evaluated.values.tolist() == [0.5, 1]
    with pytest.raises(ValueError, match=r"window 0.0 has no ΔH to its neighbour 1.0"):
        opened(paths[::2])


@pytest.fixture(scope="module")
def recipes():
    """The functions that the manual defines."""
    names = {"xautocorr": xautocorr, "np": np}
    for language, code in blocks(Path(__file__).parents[2] / "docs/free-energies.md"):
        if language == "python":
            exec(code, names)
    return names


def value(estimate):
    return estimate.autocorr.summary().value.item()


def plain_leg(u):
    return value(u.autocorr.multistate(balance=False).free_energy[-1])


def test_benzene_cut_down_to_its_neighbours_gives_bar(data, tmp_path):
    for k, path in enumerate(sorted((data / "gromacs-benzene-windows").iterdir())):
        text = bz2.decompress(path.read_bytes()).decode()
        kept = range(max(k, 1), min(k + 3, 6))
        legends = re.findall(r"@ s\d legend (.*)", text)
        header = re.findall(r"@ +(?:xaxis|subtitle).*", text)
        header += [f"@ s{i} legend {legends[j]}" for i, j in enumerate(kept)]
        rows = np.loadtxt(path, comments=["#", "@"])[:, [0, *(j + 1 for j in kept)]]
        np.savetxt(
            tmp_path / f"{k}.xvg", rows, "%.7f", header="\n".join(header), comments=""
        )
    assert plain_leg(opened(tmp_path / "*.xvg")) == pytest.approx(3.0444, abs=5e-5)


def test_integration_of_benzene_covers_the_error_of_its_quadrature(data, recipes):
    total = recipes["integrated"](data / "gromacs-benzene-windows/*", 300)
    assert value(total) == pytest.approx(3.0890, abs=5e-5)
    error = total.autocorr.summary().std_error
    share = total.autocorr.budget().sel(ensemble="quadrature")
    assert (error * (1 - share) ** 0.5).item() == pytest.approx(0.022, rel=0.1)
    assert abs(value(total) - 3.0412) < 1.5 * error


def test_amber_gives_the_results_of_alchemlyb(data, recipes):
    pytest.importorskip("alchemlyb")
    u = opened(data / "amber-bace-windows/*", 298)
    assert plain_leg(u) == pytest.approx(3.7855, abs=5e-5)
    neighbours = abs(np.subtract.outer(range(12), range(12))) < 2
    assert plain_leg(u.where(neighbours[..., None])) == pytest.approx(3.7612, abs=5e-5)
    total = recipes["integrated"](data / "amber-bace-windows/*", 298)
    assert value(total) == pytest.approx(3.7242, abs=5e-5)


def test_the_recipe_gives_the_leg_and_not_the_labels_beyond(data, recipes):
    paths = sorted((data / "gromacs-benzene-windows").iterdir())[1:4]
    leg = recipes["leg"](paths, 300).autocorr.summary()
    f = opened(data / "gromacs-benzene-windows/*").autocorr.multistate().free_energy
    assert abs(leg.value - value(f[3] - f[1])) < leg.std_error
    assert leg.status == 0


def test_the_derivative_of_a_vector_has_components(data):
    path = data / "gromacs-complex/dhdl_00.xvg"
    slopes = xautocorr.open_windows(path, temperature=300, derivative=True, quiet=True)
    assert slopes.dims == ("sampled", "component", "step")
    assert slopes.component[-1] == "bonded-lambda"
    assert slopes.lambdas.values.tolist() == [[0, 0, 0]]
    assert KT * slopes[0, -1].mean().item() == pytest.approx(18.3, abs=0.1)


def fepout(path, lambdas, n_steps=5):
    """NAMD's output, in which ΔE is the step times that of λ."""
    lines = ["#  STEP  Elec  vdW  dE  dE_avg  Temp  dG"]
    for at, to in itertools.pairwise(lambdas):
        lines.append(f"#NEW FEP WINDOW: LAMBDA SET TO {at} LAMBDA2 {to}")
        lines.append("#STARTING COLLECTION OF ENSEMBLE AVERAGE")
        for t in range(1, 1 + n_steps):
            lines.append(
                f"FepEnergy: {t} 1.0 2.0 3.0 4.0 {t * (to - at)} 0.0 300.0 0.0"
            )
        lines.append(f"#Free energy change for lambda window [ {at} {to} ] is 0 ; 0")
    path.write_text("\n".join(lines) + "\n")
    return path


def test_both_directions_of_namd_make_a_chain(tmp_path):
    pytest.importorskip("alchemlyb")
    lambdas = [0, 0.25, 0.75, 1]
    paths = fepout(tmp_path / "a", lambdas), fepout(tmp_path / "b", lambdas[::-1])
    u = opened(paths) * KT / 4.184
    expected = np.outer([-0.25, 0, 0.5, np.nan], range(1, 6))
    np.testing.assert_allclose(u.sel(sampled=0.25), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="both directions"):
        opened(paths[0])
    with pytest.raises(ValueError, match="several λ windows of NAMD"):
        xautocorr.open_run(paths[0])


def test_gomc_has_potentials_and_derivatives(tmp_path):
    pytest.importorskip("alchemlyb")
    for k, vdw in enumerate(["0.0000", "1.0000"]):
        (tmp_path / f"{k}.dat").write_text(
            f"#T = 300(K), Lambda State {k}: (Coulomb, VDW) = (0.0,{vdw})\n"
            f"#Steps Total_En(kJ/mol) dU/dL(Coulomb=0.0000) dU/dL(VDW={vdw}) "
            "DelE(L->(0.0000,0.0000)) DelE(L->(0.0000,1.0000)) PV(kJ/mol)\n"
            + "".join(f"{t} 0.0 1.0 2.0 {-3.0 * k} {3.0 - 3 * k} 0.0\n" for t in (1, 2))
        )
    u = opened(tmp_path / "*")
    assert u.sampled.values.tolist() == ["(0.0000, 0.0000)", "(0.0000, 1.0000)"]
    np.testing.assert_allclose(KT * u.diff("evaluated"), 3, rtol=1e-5)
    slopes = xautocorr.open_windows(tmp_path / "*", temperature=300, derivative=True)
    np.testing.assert_allclose(KT * slopes.sel(component="VDW"), 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("state", "column"), [("abs(0.0)", "0.0"), ("0.0", "abs(0.0)")]
)
def test_the_header_of_gomc_is_never_run_as_code(tmp_path, state, column):
    pytest.importorskip("alchemlyb")
    (tmp_path / "0.dat").write_text(
        f"#T = 300(K), Lambda State 0: (Coulomb, VDW) = (0.0,{state})\n"
        f"#Steps DelE(L->(0.0,{column}))\n1 0.0\n"
    )
    with pytest.raises(ValueError, match="is not a number"):
        opened(tmp_path / "*")


def test_a_table_of_alchemlyb_is_sorted_by_time_and_split_into_replicas():
    index = pd.MultiIndex.from_product([[1, 0, 0, 1], [0.0, 1.0]], names=["time", "λ"])
    table = pd.DataFrame({0.0: np.arange(8.0), 1.0: 0.0}, index)
    assert opened(table)[0, 0].values.tolist() == [[2, 0], [4, 6]]
    with pytest.raises(ValueError, match="must be alchemlyb's u_nk"):
        xautocorr.open_windows(table, temperature=300, derivative=True)
    table.attrs = {"temperature": 310, "energy_unit": "kJ/mol"}
    with pytest.raises(ValueError, match="at 310 K"):
        opened(table)
    with pytest.raises(ValueError, match="must be in kT"):
        opened(table, 310)


def test_a_time_that_a_restart_repeats_is_no_replica():
    index = pd.MultiIndex.from_product([[0, 1, 1, 2], [0.0]], names=["time", "λ"])
    table = pd.DataFrame({0.0: [5.0, 9, 6, 7]}, index)
    assert opened(table)[0, 0].values.tolist() == [5, 6, 7]


def test_quiet_silences_the_log_of_alchemlyb(data):
    logger, records = pytest.importorskip("loguru").logger, []
    files = sorted((data / "amber-bace-windows").iterdir())[:2]
    sink = logger.add(records.append)
    xautocorr.open_windows(files, temperature=298, derivative=True, quiet=True)
    n_while_quiet = len(records)
    xautocorr.open_windows(files, temperature=298, derivative=True)
    logger.remove(sink)
    assert n_while_quiet == 0 < len(records)


def test_a_second_run_of_namd_is_kept(tmp_path):
    pytest.importorskip("alchemlyb")
    up, down = [0, 0.25, 0.75, 1], [1, 0.75, 0.25, 0]
    ladders = {"a": up, "b": up, "c": down, "d": down}
    u = opened([fepout(tmp_path / name, x) for name, x in ladders.items()])
    assert u.count() == 2 * opened([tmp_path / "a", tmp_path / "c"]).count()


def test_a_path_whose_order_is_unclear_is_not_integrated():
    states = [(t, *at) for at in [(1, 0), (0, 0), (0, 1)] for t in (0, 1)]
    index = pd.MultiIndex.from_tuples(states, names=["time", "λ1", "λ2"])
    table = pd.DataFrame({"coul": 1.0, "vdw": 1.0}, index)
    with pytest.raises(ValueError, match="order of the windows is unclear"):
        xautocorr.open_windows(table, temperature=300, derivative=True)


def test_integration_pools_the_runs_of_a_window(recipes):
    times = [*range(500), *range(500)]
    index = pd.MultiIndex.from_product([times, [0, 0.5, 1]], names=["time", "λ"])
    table = pd.DataFrame({"fep": np.random.default_rng(0).normal(1, 0.1, 3000)}, index)
    assert value(recipes["integrated"](table, 300)) == pytest.approx(1, abs=0.01)


def test_a_state_that_is_listed_twice_counts_once(tmp_path):
    path = dhdl(tmp_path / "a.xvg", "0.0000", (*LABELS, "0.5000"))
    assert opened(path).evaluated.values.tolist() == [0, 0.5, 1]
    path.write_text(path.read_text().replace("102.0 0.7", "103.0 0.7"))
    with pytest.raises(ValueError, match=r"different states at λ = 0\.5000"):
        opened(path)


@pytest.mark.parametrize(
    ("keywords", "temperature", "message"),
    [
        ({}, 298.15, "run at 300 K, but temperature is 298.15"),
        ({}, -1, "must be positive"),
        ({"subtitle": "T = 300 (K) "}, 300, "no subtitle with its λ"),
        ({"listed": ()}, 300, "no columns of ΔH"),
    ],
)
def test_other_files_are_refused(tmp_path, keywords, temperature, message):
    with pytest.raises(ValueError, match=message):
        opened(dhdl(tmp_path / "a.xvg", "0.0000", **keywords), temperature)
