"""Files that invite a wrong guess, against what each holds."""

import numpy as np
import pytest

from xautocorr import AutocorrWarning, Status, open_run

pytestmark = pytest.mark.filterwarnings("error:(?!.* series flagged):UserWarning")


@pytest.mark.parametrize(
    ("file", "sizes", "names", "spacing", "left_out"),
    [
        (
            "lammps-time-first.log",
            [101],
            ["Temp", "PotEng"],
            10,
            "9 that a restart repeats",
        ),
        ("lammps-preamble.log", [21], ["Temp", "PotEng"], 10, "1 outside any table"),
        ("lammps-vector.txt", [201, 4], ["c_m"], 10, ""),
        ("lammps-chunk.txt", [40, 10], ["Ncount", "density/number"], 100, ""),
        ("lammps-average.yaml", [201], ["v_t", "v_p"], 10, ""),
        ("float32-clock.nc", [2000], ["e"], 0.05, ""),
        ("rounded-clock.xvg", [2000], ["e"], 0.5, ""),
        ("step-resets.csv", [2000], ["E"], 2, ""),
        ("table-in-a-log.out", [300], ["Shift", "Proj.E"], 1, "1 outside any table"),
        ("COLVAR", [60], ["c5"], 1, ""),
        ("long-correlator.dat", [250, 12], ["C"], 10, ""),
        ("repeated-start.csv", [1000], ["x"], 40, "60 that a restart repeats"),
        (
            "banner-table.log",
            [500],
            ["E Total", "E Potential", "Temp"],
            1,
            "1 outside any table",
        ),
        ("STATIS", [300], [f"column_{k}" for k in range(3, 13)], 10, ""),
    ],
)
def test_a_file_gives_its_rows(data, file, sizes, names, spacing, left_out):
    run = open_run(data / "misread" / file)
    first = run[names[0]]
    assert (list(run), list(first.shape)) == (names, sizes)
    np.testing.assert_allclose(np.diff(run[first.dims[0]]), spacing, rtol=1e-3)
    if not file.endswith(".nc"):
        assert (run.rows_kept, run.rows_left_out) == (first.size, left_out)


def test_interleaved_runs_disagree(data):
    x = open_run(data / "misread/interleaved-runs.log").x
    result = x.autocorr.summary("step", replica_dim="replica")
    assert f"{result.average:.2f} {result.std_error:.2f}" == "0.45 0.54"
    assert result.status & Status.REPLICAS_DISAGREE.value


def test_weights_in_an_index(data):
    run = open_run(data / "misread/indexed-weights.csv", weights="weights")
    assert list(run) == ["x", "y"]
    assert f"{run.x.weighted(run.weights).mean():.4f}" == "0.5026"


def test_tagged_series(data):
    run = open_run(data / "misread/tagged.data")
    averages = run.column_1.mean("step").round(4).to_pandas().to_dict()
    assert averages == {"pion": 1.0026, "kaon": 1.0530}


def test_one_bad_time(data):
    with pytest.warns(AutocorrWarning, match="reads 500 in row 1501"):
        run = open_run(data / "misread/one-bad-time.xvg")
    np.testing.assert_array_equal(run.step, np.arange(2000))


def test_unwritten_complex_numbers(data):
    (x,) = open_run(data / "misread/unwritten-complex.h5").values()
    assert 0 < x.count() < x.size
    assert (x != 0).all()


def test_a_period_that_is_a_product(data):
    assert open_run(data / "misread/COLVAR").c5.period == 2 * np.pi


def test_the_banner_of_a_log_gets_no_warning(data):
    assert open_run(data / "lammps-own/npt.log").rows_kept == 2001
