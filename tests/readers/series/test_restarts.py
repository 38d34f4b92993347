"""Restarts, parts, stacked chains, clocks and weights, in any format."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xautocorr import AutocorrWarning, Status, open_run
from xautocorr.readers.runs import open_runs

pytestmark = pytest.mark.filterwarnings("error:(?!.* series flagged):UserWarning")


def part(start, stop, version=0):
    steps = np.arange(start, stop)
    return pd.DataFrame({"step": 10 * steps, "x": np.sin(steps) + 10 * version})


def save(name, *parts):
    frame = pd.concat(parts).set_index("step")
    if name.endswith(".nc"):
        frame.to_xarray().to_netcdf(name, engine="h5netcdf")
    elif name.endswith(".parquet"):
        frame.to_parquet(name)
    else:
        frame.to_csv(name)
    return name


def assert_is(run, *parts):
    expected = pd.concat(parts).set_index("step").to_xarray()
    xr.testing.assert_allclose(run, expected)


@pytest.mark.parametrize("name", ["run.csv", "run.nc", "run.parquet"])
def test_the_later_version_of_a_step_wins(name):
    save(name, part(0, 50), part(40, 70, 1), part(35, 65, 2), part(59, 90, 3))
    assert_is(open_run(name), part(0, 35), part(35, 59, 2), part(59, 90, 3))
    assert open_run(name, literal=True).sizes == {"step": 141}
    assert_is(open_run(name, stop=20), part(0, 20))


@pytest.mark.parametrize("kind", [".csv", ".nc"])
@pytest.mark.parametrize(("start", "version"), [(50, 1), (49, 1), (30, 1), (2, 0)])
def test_files_that_go_on_are_joined_in_order(kind, start, version):
    paths = [save("a" + kind, part(start, 90, version)), save("b" + kind, part(0, 50))]
    assert_is(open_run(paths), part(0, start), part(start, 90, version))


@pytest.mark.parametrize("other", [(0, 90), (5, 55), (10, 50)])
def test_files_that_cover_the_same_steps_are_replicas(other):
    run = open_run([save("a", part(0, 50)), save("b", part(*other, 1))])
    assert list(run.x.count("step")) == [50, other[1] - other[0]]


def test_parts_of_several_replicas_are_not_guessed_at():
    spans = [(0, 50), (50, 90), (0, 50), (50, 90)]
    paths = [save(str(i), part(*span, i)) for i, span in enumerate(spans)]
    with pytest.warns(AutocorrWarning, match="seems to continue"):
        assert open_run(paths).sizes["replica"] == 4


def test_steps_that_begin_again_are_another_series():
    run = open_run(save("run", part(0, 50), part(0, 30, 1), part(20, 40, 1)))
    assert list(run.x.count("step")) == [50, 40]


def test_series_in_turns_are_no_rounded_clock():
    frames = [part(0, 60, k).assign(step=lambda f: f.step / 40) for k in range(2)]
    with pytest.raises(ValueError, match="60 rows repeat a step"):
        open_run(save("run", pd.concat(frames).sort_values("step")))


@pytest.mark.parametrize("ends", [(20, 90), (90, 20), (3, 90), (90, 90)])
def test_a_start_that_is_written_twice(ends):
    run = open_run(save("run", *(part(0, end) for end in ends)))
    assert_is(run, part(0, 90))
    assert run.rows_left_out == f"{min(ends)} that a restart repeats"


def test_replicas_may_share_their_first_sample():
    other = pd.concat([part(0, 1), part(1, 50, 1)])
    assert open_run(save("run", part(0, 50), other)).sizes["replica"] == 2


def test_parts_that_share_samples_are_no_replicas():
    spans = [(0, 50, 0), (40, 90, 0), (0, 50, 1), (40, 90, 1)]
    with pytest.raises(ValueError, match="1 repeats samples of 0"):
        open_run([save(str(i), part(*span)) for i, span in enumerate(spans)])


def test_steps_that_stall_throughout_need_an_option():
    frame = part(0, 60)
    path = save("run", frame.assign(step=frame.step // 20))
    with pytest.raises(ValueError, match=r"30 rows repeat a step.* restarts=True"):
        open_run(path)
    assert_is(open_run(path, literal=True), frame.assign(step=frame.step // 20))
    np.testing.assert_allclose(open_run(path, restarts=True).x, frame.x[1::2])


@pytest.mark.parametrize("name", ["run.csv", "run.nc"])
@pytest.mark.parametrize("row", [0, 1, 30, 58, 59])
@pytest.mark.parametrize("time", [-70, 205, 5000])
def test_one_damaged_time_costs_no_row(name, row, time):
    frame = part(0, 60)
    frame.loc[row, "step"] = time
    if frame.step.is_monotonic_increasing:
        assert_is(open_run(save(name, frame)), frame)
        return
    with pytest.warns(AutocorrWarning, match=f"reads {time} in row {row + 1}"):
        assert_is(open_run(save(name, frame)), part(0, 60))


def test_steps_that_go_back_and_do_not_run_on_are_refused():
    save("run", part(0, 50), part(40, 42, 1), part(52, 90))
    with pytest.raises(ValueError, match=r"from 490 to 400.* restarts=True.* literal"):
        open_run("run")
    assert open_run("run", restarts=True).sizes == {"step": 80}


def test_a_restart_may_write_less_often():
    later = part(40, 90, 1)[::2]
    assert_is(open_run(save("run", part(0, 50), later)), part(0, 40), later)


def test_the_rows_of_all_groups_count():
    run = pd.concat([part(0, 50), part(40, 60)]).set_index("step").to_xarray()
    xr.DataTree.from_dict({"a": run, "b": run}).to_netcdf("run", engine="h5netcdf")
    tree = open_run("run")
    assert (tree.rows_in_files, tree.rows_kept) == (140, 120)


def test_a_step_that_is_written_twice():
    assert_is(
        open_run(save("run", part(0, 50), part(49, 90, 1))),
        part(0, 49),
        part(49, 90, 1),
    )
    twice = save("run", part(0, 50), part(49, 60, 1), part(59, 90, 2))
    assert_is(open_run(twice), part(0, 49), part(49, 59, 1), part(59, 90, 2))
    stages = [part(k, k + 5) for k in range(0, 40, 4)]
    assert_is(open_run(save("run", *stages)), part(0, 41))


@pytest.mark.parametrize("reset_to", [0, 300])
def test_a_counter_that_is_reset_while_the_time_goes_on(reset_to):
    frame = part(0, 90).assign(time=lambda f: f.step / 4)
    frame.loc[50:, "step"] += reset_to - 500
    runs = [open_run(save("run", frame))]
    if not reset_to:
        runs.append(open_run([save("b", frame[50:]), save("a", frame[:50])]))
    for run in runs:
        np.testing.assert_allclose(run.x, frame.x)
        np.testing.assert_array_equal(run.step, frame.time)


def test_rows_that_share_a_step_lie_along_their_label():
    frames = [part(0, 30, k).assign(site=k / 2) for k in range(3)]
    frame = pd.concat(frames).sort_values(["step", "site"])
    run = open_run(save("run", frame[:60], frame[45:-1]))
    assert (run.x.dims, list(run.site)) == (("step", "site"), [0, 0.5, 1])
    np.testing.assert_allclose(run.x.T, [f.x[:29] for f in frames])
    assert (run.rows_in_files, run.rows_kept) == (104, 87)


@pytest.mark.parametrize("order", [["chain", "step"], ["step", "chain"]])
def test_a_column_of_chains(order):
    frames = [part(0, 30, k).assign(chain=k + 1) for k in range(3)]
    run = open_run(save("run", pd.concat(frames).sort_values(order)))
    assert list(run) == ["x"]
    assert list(run.x.mean("step").round()) == [0, 10, 20]


def test_chains_that_write_in_blocks():
    blocks = [
        part(start, start + 20, k).assign(rank=k)
        for start in range(0, 100, 20)
        for k in range(3)
    ]
    run = open_run(save("run", *blocks[:-1]))
    assert list(run.x.count("step")) == [100, 100, 80]


def test_chains_that_take_turns_need_no_steps():
    frame = pd.concat([part(0, 30, k).assign(walker=k) for k in range(3)])
    frame.sort_values(["step", "walker"])[["walker", "x"]][:-1].to_csv("a", index=False)
    assert list(open_run("a").x.mean("step").round()) == [0, 10, 20]
    frame.sample(frac=1, random_state=0)[["walker", "x"]].to_csv("a", index=False)
    with pytest.raises(ValueError, match="'walker' may tell chains apart"):
        open_run("a")
    assert open_run("a", literal=True).sizes == {"step": 90}


@pytest.mark.parametrize("kind", [".csv", ".nc"])
@pytest.mark.parametrize(("label", "shape"), [(1, (2, 50)), (0, (90,))])
def test_files_of_different_chains_are_no_restart(kind, label, shape):
    for name, frame, chain in [("a", part(0, 50), 0), ("b", part(40, 90), label)]:
        if kind == ".csv":
            save(name, frame.assign(chain=chain))
        else:
            run = frame.set_index("step").to_xarray().assign_coords(chain=chain)
            run.to_netcdf(name, engine="h5netcdf")
    assert open_run(["a", "b"]).x.shape == shape
    assert open_runs(["a", "b"], variables=["x"]).nodes["/"].x.shape == shape


def test_a_restart_that_would_replace_most_samples_needs_its_option():
    a, b = part(0, 50), part(15, 65, 1)
    for paths in ([save("a", a), save("b", b)], save("both", a, b)):
        with pytest.raises(ValueError, match=r"other samples.* pass restarts=True"):
            open_run(paths)
        assert_is(open_run(paths, restarts=True), a[:15], b)
    np.testing.assert_allclose(open_run(["a", "b"], literal=True).x, [a.x, b.x])


def test_a_run_that_begins_just_after_another_does_not_erase_it():
    run = open_run(save("run", part(0, 50), part(1, 51, 1)))
    assert list(run.x.mean("step").round()) == [0, 10]
    same = [f.assign(CPU=np.sqrt(f.index)) for f in (part(0, 50), part(1, 60))]
    assert open_run(save("run", *same)).sizes == {"step": 60}


def test_options_for_text_get_a_warning_on_other_files():
    with pytest.warns(AutocorrWarning, match="run.nc: it is no text"):
        assert_is(open_run(save("run.nc", part(0, 9)), decimal=","), part(0, 9))


def test_a_second_clock_is_no_observable():
    frame = part(0, 30)
    frame["md_time (fs)"], frame["CPU"] = frame.step * 0.5, np.sqrt(frame.step)
    frame["work"] = np.cumsum(frame.x**2)
    run = open_run([save("a", frame), save("b", frame[:20])])
    assert (list(run), run["md_time (fs)"].units) == (["x", "work"], "fs")


def test_weights_are_suggested_named_and_padded():
    frame = part(0, 30).assign(weight=np.arange(30) % 3 * 2 + 1)
    paths = [save("a", frame), save("b", frame[:20])]
    with pytest.raises(ValueError, match='pass weights="weight"'):
        open_run(paths[0])
    assert "weight" in open_run(paths[0], weights=False).data_vars
    result = open_run(paths, weights="weight").x.autocorr.summary("step")
    expected = [np.average(f.x, weights=f.weight) for f in (frame, frame[:20])]
    np.testing.assert_allclose(result.average, expected)
    assert not (result.status & (Status.NON_FINITE | Status.GAPS).value).any()
    with pytest.raises(ValueError, match="no 'w' to take"):
        open_run(paths, weights="w")


def test_unnamed_multiplicities_are_noticed():
    rng = np.random.default_rng(0)
    np.savetxt("chain", np.c_[rng.geometric(0.3, 200), rng.normal(size=200)])
    with pytest.raises(ValueError, match="'column_1' looks like weights"):
        open_run("chain")


def test_one_file_under_two_names_is_refused():
    Path("link").symlink_to(save("a", part(0, 30)))
    with pytest.raises(ValueError, match="a and link are the same file"):
        open_run(["a", "link"])


def chains(name, **coords):
    dim = next(iter(coords))
    values = np.random.default_rng(ord(name)).normal(size=(2, 30))
    xr.Dataset({"x": ((dim, "step"), values)}, coords).to_netcdf(
        name, engine="h5netcdf"
    )
    return name


@pytest.mark.parametrize(("dim", "labels"), [("chain", [2, 3]), ("replica", [0, 1])])
def test_files_of_several_chains_are_joined_along_them(dim, labels):
    run = open_run([chains("a", **{dim: [0, 1]}), chains("b", **{dim: labels})])
    assert (run.x.dims, list(run[dim])) == ((dim, "step"), [0, 1, 2, 3])


def test_replicas_of_different_systems_are_refused():
    with pytest.raises(ValueError, match="'T' is 1 in a and 2 in b"):
        open_run([chains("a", site=[0, 1], T=1), chains("b", site=[0, 1], T=2)])
