"""The same samples give one error bar and one status, by every route.

A new way from samples to an average joins by a line in `ROUTES`.
"""

import io
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import ar, assert_same
from xautocorr import Accumulator, State, Status
from xautocorr.cli.main import main

LENGTH, SEAM = 6000, 2345
STEP = xr.DataArray(np.arange(LENGTH), dims="step")
RANDOM = xr.DataArray(np.random.default_rng(0).random((2, LENGTH)), dims=("k", "step"))
X = (
    ar(0.8, LENGTH, 4, seed=1)
    .drop_vars(["step", "replica"], errors="ignore")
    .rename("x")
)
COMMON = ar(0.8, LENGTH, seed=2).drop_vars("step", errors="ignore")

pytestmark = pytest.mark.filterwarnings("ignore:.*only observable of its joint")


class Run(NamedTuple):
    """Four replicas, with the options that say how they are averaged."""

    x: xr.DataArray
    options: dict
    flags: Status
    """Those that the pooled replicas must get."""
    widened: bool = False
    """Whether a check must have widened the pooled error bar."""

    def steps(self, lo, hi=None):
        def cut(x):
            return x.isel(step=slice(lo, hi)) if isinstance(x, xr.DataArray) else x

        return cut(self.x), {name: cut(x) for name, x in self.options.items()}


OK = Status(0)
KEPT = (RANDOM[0] > 0.25) & (abs(STEP - SEAM) > 40)
WRITTEN = STEP // 250 % 4 != 1  # The seam is in a hole.
RUNS = {
    "healthy": Run(X, {}, OK),
    "correlated replicas": Run(X + 0.5 * COMMON, {}, OK, widened=True),
    "a faint transient": Run(X + 0.25 * np.exp(-STEP / 1000), {}, OK, widened=True),
    "a clear transient": Run(X + 8 / np.sqrt(1 + STEP), {}, Status.DRIFT),
    "a jump": Run(X + 5.0 * (STEP > LENGTH / 2), {}, Status.DRIFT),
    "gaps": Run(X.where(KEPT), {}, Status.GAPS),
    "one gap, at the seam": Run(X.where(STEP != SEAM), {}, Status.GAPS),
    "unwritten chunks": Run((X + 0.2).where(WRITTEN, 0), {}, Status.UNWRITTEN),
    "unwritten chunks and gaps": Run(
        (X + 0.2).where(WRITTEN, 0).where(KEPT), {}, Status.UNWRITTEN | Status.GAPS
    ),
    "unwritten chunks and signs": Run(
        (X + 0.2).where(WRITTEN, 0), {"sign": np.sign(X + 1.5)}, Status.UNWRITTEN
    ),
    "padding": Run(
        X.where(xr.DataArray([900, 2000, 4000, 6000], dims="replica") > STEP), {}, OK
    ),
    "weights": Run(X, {"weights": np.exp(X / 3)}, OK),
    "weights and gaps": Run(X.where(KEPT), {"weights": 0.5 + RANDOM[1]}, Status.GAPS),
    "signs": Run(X, {"sign": np.sign(X + 1.5)}, OK),
    "signs and weights": Run(
        X, {"sign": np.sign(X + 1.5), "weights": 1 + RANDOM[1]}, OK
    ),
    "an angle without its period": Run((0.1 + 0.4 * X) % (2 * np.pi), {}, Status.WRAPS),
    "angles": Run(
        (3 + 0.4 * X + np.pi) % (2 * np.pi) - np.pi, {"period": 2 * np.pi}, OK
    ),
}
POOLED = {"replica_dim": "replica"}
OPTIONS = {
    "apart": {},
    "pooled": POOLED,
    "a count": POOLED | {"discard": 123},
    "auto": POOLED | {"discard": "auto"},
    "strict": POOLED | {"skipna": False},
}


def samples(run, options):
    return run.x.autocorr.summary("step", **run.options, **options)


def chunks(run, options):
    lazy = run.x.chunk(step=701, replica=3)
    return lazy.autocorr.summary("step", **run.options, **options).compute()


def spectrum(run, options):
    result = run.x.autocorr.spectrum("step", **run.options, **options)
    # Only a result that shows the spectrum judges it.
    return result.assign(status=result.status & ~Status.POOR_FIT.value)


def state_of(run, options, lo=0, hi=None, **more):
    x, own = run.steps(lo, hi)
    return x.autocorr.state("step", **own, **options, **more)


def state(run, options):
    return state_of(run, options).summary()


def stored_and_resumed(run, options):
    state_of(run, options, hi=SEAM).save("state.zarr")
    return state_of(run, {}, resume=State.load("state.zarr")).summary()


def campaign(run, options):
    """Each replica is an archive of its own chunks, and the last has joined late."""
    beside = {k: x for k, x in run.options.items() if k != "period"}
    more = options | {k: k for k in beside} | {"period": run.options.get("period")}

    def state_after(stop, n_replicas, resume=None):
        for k in range(n_replicas):
            one = xr.Dataset({"x": run.x, **beside}).isel(replica=k)
            written = np.flatnonzero(one.x.notnull()[:stop]).max() + 1
            chunks = {name: {"chunks": 900 + 101 * k} for name in one}
            one.isel(step=slice(written)).to_zarr(
                f"seed{k}.zarr", mode="w", encoding=chunks, consolidated=False
            )
        opened = xautocorr.open_run("seed*.zarr", literal=True, unwritten="samples")
        return opened.autocorr.state("step", resume=resume, **more).compute()

    return state_after(LENGTH, 4, state_after(SEAM, 3))["x"].summary()


def first_piece(run, options):
    """A later piece cannot move the cut, so an automatic one needs all but the end."""
    seam = LENGTH if options.get("discard") == "auto" else SEAM
    return state_of(run, options, hi=seam), seam


def merged(run, options):
    first, seam = first_piece(run, options)
    later = state_of(run, options | {"discard": 0}, lo=seam, offset=first.stop)
    return first.merge(later).summary()


def combined(run, options):
    """Each replica is a run of its own, unless they must find their cuts together."""
    size = 4 if options.get("discard") == "auto" else 1
    states = []
    for k in range(0, 4, size):
        own = {
            name: x.isel(replica=slice(k, k + size), missing_dims="ignore")
            if isinstance(x, xr.DataArray)
            else x
            for name, x in {"x": run.x, **run.options}.items()
        }
        states.append(state_of(run._replace(x=own.pop("x"), options=own), options))
    return State.combine(states).summary()


def accumulator(run, options):
    """It takes the options from the state that it continues, and survives a pickle."""
    first, seam = first_piece(run, options)
    collector = Accumulator(first)
    if not options:
        collector, seam = (
            Accumulator(dims="replica", period=run.options.get("period")),
            0,
        )
    for lo, hi in [(seam, seam + 1000), (seam + 1000, LENGTH - 2)]:
        x, own = run.steps(lo, max(hi, lo))
        collector.extend(x, own.get("weights"), own.get("sign"))
    for step in range(max(LENGTH - 2, seam), LENGTH):
        x, own = run.steps(step, step + 1)
        beside = (
            own[k].isel(step=0) if k in own else None for k in ("weights", "sign")
        )
        collector.add(x.isel(step=0), *beside)
    return pickle.loads(pickle.dumps(collector)).state().summary()


def of_estimates(estimates):
    return estimates.autocorr.summary().rename(value="average")


def estimate(run, options):
    return of_estimates(run.x.autocorr.estimate("step", **run.options, **options))


def estimate_of_a_state(run, options):
    return of_estimates(state_of(run, options).estimate())


def among_like_variables(run, options):
    wide = xr.Dataset({"before": run.x + 1, "x": run.x, "after": -run.x}).chunk(
        step=2500
    )
    return (
        wide.autocorr.summary("step", **run.options, **options)["x"]
        .to_dataset()
        .compute()
    )


def propagate(run, options):
    dataset = run.x.to_dataset(name="x")
    result = dataset.autocorr.propagate(lambda a: a.x, "step", **run.options, **options)
    return result.rename(value="average")


def of_a_result(run, options):
    """Only the error bar and the status pass through `as_estimates`."""
    result = samples(run, options)
    again = of_estimates(result.autocorr.as_estimates())
    return result.assign(again[["average", "std_error", "status"]])


def joint(run, options):
    """Beside an observable that shares no slow mode with it."""
    other = ar(0.5, LENGTH, 4, seed=3).drop_vars(["step", "replica"], errors="ignore")
    both = xr.Dataset({"x": run.x, "other": 0.1 * other})
    result = both.autocorr.summary("step", joint=True, **run.options, **options)
    return result["x"].to_dataset()


def plain_array(run, options):
    def plain(x):
        return x.broadcast_like(X).T.values if isinstance(x, xr.DataArray) else x

    given = {name: plain(x) for name, x in run.options.items()} | options
    given |= {"replica_dim": -1} if "replica_dim" in options else {}
    return xautocorr.summary(plain(run.x), dim=0, **given)


def data_frame(run, options):
    """The replicas take turns from row to row, and the weights are a column."""
    columns = {k: x for k, x in run.options.items() if k != "period"}
    frame = xr.Dataset({"x": run.x, **columns}).to_dataframe(["step", "replica"])
    given = run.options | {name: name for name in columns} | options
    return xautocorr.summary(frame, **given)["x"].to_dataset()


def command(run, options, capsys):
    beside = {k: x for k, x in run.options.items() if k != "period"}
    xr.Dataset({"x": run.x, **beside}).to_zarr("run.zarr", consolidated=False)
    flags = [f"--{name}={name}" for name in beside]
    flags += [f"--period=x={x!r}" for k, x in run.options.items() if k == "period"]
    flags += [f"--{k.replace('_', '-')}={x}" for k, x in options.items()]
    main(["summary", "run.zarr", "--dim=step", "--var=x", "--format=csv", *flags])
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    return table[table.variable == "x"].to_xarray().squeeze()


ROUTES = [
    chunks,
    spectrum,
    state,
    stored_and_resumed,
    merged,
    combined,
    accumulator,
    estimate,
    estimate_of_a_state,
    among_like_variables,
    propagate,
    of_a_result,
    joint,
    plain_array,
    data_frame,
]


def assert_agrees(actual, expected, route):
    np.testing.assert_array_equal(actual.status, expected.status, route)
    for name in ("average", "std_error", "tau_int", "ess"):
        # The fit amplifies the rounding of the sums.
        np.testing.assert_allclose(actual[name], expected[name], 1e-6, 0, err_msg=route)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:the joint analysis left out")
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_all_routes_agree(run, options, capsys):
    expected = samples(run, options)
    for route in ROUTES:
        assert_agrees(route(run, options), expected, route.__name__)
    if "skipna" not in options:  # The command has no such option.
        assert_agrees(command(run, options, capsys), expected, "command")


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_resumed_campaign_agrees(run):
    options = OPTIONS["a count"]
    assert_agrees(campaign(run, options), samples(run, options), "campaign")


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_each_run_is_what_it_stands_for(run):
    result = samples(run, POOLED)
    status = Status(result.status.item())
    assert run.flags in status if run.flags else status == OK
    if not run.flags:
        assert (result.n_samples / result.ess / result.tau_int > 1.3) == run.widened


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_verdict_is_that_of_the_state(run):
    options = {"precision": 1e-3}
    of_samples = run.x.autocorr.check("step", **run.options, **options)
    assert state_of(run, {}).check(**options).to_dict() == of_samples.to_dict()


def nonlinear(a):
    return (a.y / (2 + a.x) ** 2).autocorr.summary()


@pytest.mark.parametrize("n_bins", [None, 100])
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_functions_of_averages_agree(run, n_bins):
    run = run._replace(x=xr.Dataset({"x": run.x, "y": 1 + run.x**2 / 9}))
    options = POOLED | {"n_bins": n_bins, "discard": 50}

    def piece(lo, hi, **more):
        x = run.x.isel(step=slice(lo, hi))
        return x.autocorr.state("step", **run._replace(x=X).steps(lo, hi)[1], **more)

    expected = nonlinear(run.x.autocorr.estimate("step", **run.options, **options))
    piece(0, SEAM, **options).save("state.zarr")
    for whole in (
        piece(0, None, **options),
        piece(0, None, resume=State.load("state.zarr")),
        piece(0, None, **options | {"replica_dim": None}).pool("replica"),
    ):
        xr.testing.assert_allclose(nonlinear(whole.estimate()), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "discard"),
    [("healthy", 50), ("a clear transient", "auto"), ("padding", 0), ("weights", 50)],
)
def test_control_variates_agree(name, discard, capsys):
    run, options = RUNS[name], POOLED | {"discard": discard}
    zero = (COMMON + X.roll(replica=1, step=3000)).where(run.x.notnull())
    data = xr.Dataset({"x": run.x + zero, "zero": zero})

    def controlled(a):
        return of_estimates(a.x.autocorr.control_variates(a.zero))

    expected = controlled(data.autocorr.estimate("step", **run.options, **options))
    lazy = data.chunk(step=701).autocorr.estimate("step", **run.options, **options)
    assert_agrees(controlled(lazy), expected, "chunks")
    data.assign(run.options).to_zarr("run.zarr", consolidated=False)
    flags = [f"--{k}={k}" for k in run.options] + [f"--discard={discard}"]
    commands = [["summary", "run.zarr", "--dim=step", "--pool", *flags]]
    if discard != "auto":  # A state cuts each series by itself.
        first, own = data.isel(step=slice(SEAM)), run.steps(0, SEAM)[1]
        first.autocorr.state("step", **own, **options).save("state.zarr")
        whole = data.autocorr.state(
            "step", **run.options, resume=State.load("state.zarr")
        )
        assert_agrees(controlled(whole.estimate()), expected, "resumed")
        commands.append([*commands[0], "--state=kept.zarr"])
    for words in commands:
        main([*words, "--known=zero=0", "--format=csv"])
        row = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0).loc["x"]
        for column in ("average", "std_error", "status"):
            np.testing.assert_allclose(row[column], expected[column], 1e-6)


@pytest.mark.parametrize(("box", "flag"), [(None, OK), (60, Status.WRAPS)])
def test_integrals_of_displacements_agree(box, flag):
    """A cage diffuses, and the particle rattles in it."""
    positions = X + 0.3 * ar(0.0, LENGTH, 4, seed=4).values.cumsum(X.dims.index("step"))
    positions = positions % box if box else positions
    steps = positions.assign_coords(step=0.5 * STEP).diff("step")
    options = {"mean": 0, "averaged": True}
    expected = steps.autocorr.integral("step", **POOLED, **options)
    assert flag in Status(expected.status.item()) if flag else expected.status == OK

    collector = Accumulator(dims="replica")
    for piece in (slice(SEAM), slice(SEAM, None)):
        collector.extend(steps.isel(step=piece))
    lazy = steps.chunk(step=701, replica=3)
    for result in (
        lazy.autocorr.integral("step", **POOLED, **options),
        steps.autocorr.state("step", **POOLED).integral(**options),
        collector.state().pool("replica").integral(**options),
    ):
        assert_same(result, expected)


def test_an_accumulator_gives_the_binder_ratio_of_the_samples():
    powers = xr.concat([X[0] ** 2, X[0] ** 4], "power")
    collector = Accumulator(dims="power")
    for block in np.array_split(powers.values.T, 7):
        collector.extend(block)
    ours, theirs = collector.state().estimate(), powers.autocorr.estimate("step")
    ratios = [(a[1] / a[0] ** 2).autocorr.summary() for a in (ours, theirs)]
    xr.testing.assert_allclose(*ratios, rtol=1e-6)
    assert (ours - theirs).autocorr.summary().std_error.max() == 0


def test_phases_give_one_error_bar():
    phase = np.exp(0.5j * X)
    options = {"sign": phase, **POOLED}
    expected = X.autocorr.summary("step", **options)
    assert abs(expected.average - 0.5j) < 3 * expected.std_error
    for result in (
        X.chunk(step=701).autocorr.summary("step", **options).compute(),
        X.autocorr.state("step", **options).summary(),
        of_estimates(X.autocorr.estimate("step", **options)),
        xautocorr.reweight(X, phase, "step", **POOLED).rename(value="average"),
    ):
        assert result.status == expected.status == 0
        for name in ("average", "std_error"):
            np.testing.assert_allclose(result[name], expected[name], 1e-6)
