"""Tables in which a column of labels tells series apart."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xautocorr import open_run
from xautocorr.readers.runs import open_runs
from xautocorr.readers.series.reading import Reading

pytestmark = pytest.mark.filterwarnings("error")


def samples(**coords):
    shape = [len(labels) for labels in coords.values()]
    values = np.random.default_rng(0).normal(size=shape).round(5)
    return xr.DataArray(values, coords, name="C")


def save(array, columns, name="run"):
    array.to_dataframe().reset_index()[columns.split()].to_csv(name, index=False)
    return name


@pytest.mark.parametrize("columns", ["step kind C", "kind C", "C kind"])
@pytest.mark.parametrize("order", [("step", "kind"), ("kind", "step")])
def test_text_tells_series_apart(columns, order, tmp_path):
    array = samples(step=range(30), kind=["pion", "kaon", "eta"])
    run = open_run(save(array.transpose(*order), columns))
    assert list(run.kind) == ["pion", "kaon", "eta"]
    np.testing.assert_array_equal(run.C.T, array)
    assert run.rows_kept == 90
    lazy = open_runs(["run"], reading=Reading(spool=tmp_path)).nodes["/"]
    np.testing.assert_array_equal(lazy.C.T, array)
    assert open_run("run", literal=True).sizes == {"step": 90}


def test_text_in_parquet_and_text_that_names_chains():
    array = samples(chain=["a", "b"], step=range(30))
    array.to_dataframe().to_parquet("run.parquet")
    run = open_run("run.parquet")
    assert run.C.dims == ("replica", "step")
    np.testing.assert_array_equal(run.C, array)


def test_several_columns_of_labels():
    array = samples(
        conf=range(40), kind=["pi", "K"], source=["wall", "point"], t=range(4)
    )
    run = open_run(save(array, "conf kind source t C"))
    np.testing.assert_array_equal(run.C.transpose("step", *array.dims[1:]), array)


@pytest.mark.parametrize("label", ["{}.0%", "12:0{}", "2020-01-0{}"])
def test_a_time_in_text_tells_no_series_apart(label):
    array = samples(step=range(60))
    array.coords["when"] = "step", [label.format(k // 20) for k in range(60)]
    np.testing.assert_array_equal(open_run(save(array, "step when C")).C, array)


def test_a_missing_label_does_not_mix_the_series():
    frame = samples(step=range(30), kind=["pi", "K"]).to_dataframe().reset_index()
    frame.loc[7, "kind"] = ""
    frame[["kind", "C"]].to_csv("run", index=False)
    with pytest.raises(ValueError, match="'kind' may tell chains apart"):
        open_run("run")


def test_irregular_text_is_an_observable_only_if_steps_show_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"move": rng.choice(["flip", "swap"], 99), "x": rng.random(99)}
    )
    frame.rename_axis("step").to_csv("run")
    np.testing.assert_array_equal(open_run("run").x, frame.x)
    frame.to_csv("run", index=False)
    with pytest.raises(ValueError, match=r"'move' may tell chains apart.* literal"):
        open_run("run")


@pytest.mark.parametrize(("n_steps", "size"), [(60, 12), (60, 48), (20, 48), (60, 3)])
@pytest.mark.parametrize(
    ("outer", "inner", "columns"),
    [
        ("conf", "t", "t C conf"),
        ("sweep", "t", "sweep t C"),
        ("step", "t", "step t C"),
        ("n", "site", "C site n"),
    ],
)
def test_an_inner_index_is_no_clock(n_steps, size, outer, inner, columns):
    array = samples(**{outer: 100 + 10 * np.arange(n_steps), inner: range(size)})
    run = open_run(save(array, columns))
    xr.testing.assert_equal(run.C, array.rename({outer: "step"}))


@pytest.mark.parametrize("inner", ["t", "site"])
def test_frames_need_no_outer_index(inner):
    array = samples(step=range(60), **{inner: range(12)})
    xr.testing.assert_equal(open_run(save(array, f"C {inner}")).C, array)


@pytest.mark.parametrize(("clock", "n_replicas"), [("step", 40), ("t", 3)])
def test_replicas_with_a_rising_label_stay_replicas(clock, n_replicas):
    array = samples(job=range(n_replicas), **{clock: range(30)})
    run = open_run(save(array, f"{clock} C job"))
    assert run.C.dims == ("replica", "step")
    np.testing.assert_array_equal(run.C, array)
