import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xautocorr
from tests.support import approx, ar, archive, assert_same, assert_tau, flags
from xautocorr import AutocorrWarning, Status
from xautocorr.inputs.containers import Key
from xautocorr.joint import suggestion
from xautocorr.results.dataframes import leaves

pytestmark = pytest.mark.filterwarnings("ignore::xautocorr.AutocorrWarning")

# Of x in `chain`, which has 2% of its variance at tau_int = 99 and the rest at 3.
TAU_X = 0.02 * 99 + 0.98 * 3


def chain(n_steps=40_000, n_replicas=None, alpha=0.98):
    slow, fast, other, apart = (
        ar(a, n_steps, n_replicas, seed)
        for seed, a in enumerate([alpha, 0.5, 0.3, 0.5])
    )
    x = 0.02**0.5 * slow + 0.98**0.5 * fast
    return xr.Dataset({"x": x, "charge": slow + 0.3 * other, "apart": apart})


def jointly(data, **options):
    return data.autocorr.summary("step", joint=True, **options)


def test_a_weak_mode_is_counted_and_an_uncoupled_series_left_alone(through):
    run = chain()
    result = jointly(through(run)).compute()
    x = result["x"].to_dataset()
    assert_tau(x, TAU_X)
    assert x.tau_int == approx(TAU_X, rel=0.15)
    assert x.std_error == approx(np.sqrt(x.variance * x.tau_int / 40_000))
    assert x.ess == approx(40_000 / x.tau_int)
    assert x.tau_int_lower < TAU_X < x.tau_int_upper < 1.5 * TAU_X
    assert (x.status, x.left_out) == (0, False)
    plain = run.apart.autocorr.summary("step")
    assert_same(result["apart"].to_dataset().drop_vars("left_out"), plain)
    assert run.autocorr.tau_int("step", joint=True).x == approx(x.tau_int)


@pytest.mark.parametrize("kind", ["centred", "trailing", "driven"])
def test_a_smoothed_or_driven_copy_is_no_slow_mode(kind):
    x, noise = np.random.default_rng(0).normal(size=(2, 20, 50_000))
    copy = {
        "centred": np.roll(signal.lfilter(np.ones(101), 101, x), -50, axis=1),
        "trailing": signal.lfilter(np.ones(100), 100, x),
        "driven": signal.lfilter([0.2], [1, -0.98], x + noise),
    }[kind]
    run = xr.Dataset({"x": (("run", "step"), x), "copy": (("run", "step"), copy)})
    result, plain = jointly(run)["x"], run.x.autocorr.summary("step")
    assert (result.status == 0).all()
    assert ((result.tau_int_lower < 1) & (result.tau_int_upper > 1)).sum() >= 19
    # Noise can half hide the copy, and the result then lies between, with a wide error.
    assert np.isclose(result.tau_int, plain.tau_int).sum() >= 19


def test_an_alternating_rest_keeps_its_weak_mode():
    slow, fast, other = (ar(a, 50_000, seed=k) for k, a in enumerate([0.95, -0.5, 0]))
    run = xr.Dataset({"x": 0.03 * slow + fast, "charge": slow + 0.3 * other})
    assert jointly(run)["x"].tau_int > 1.05 * run.x.autocorr.tau_int("step")


def test_a_mode_too_slow_for_the_chain_flags_just_those_that_couple():
    result = jointly(chain(15_000, alpha=0.999))
    assert Status.TOO_SHORT in Status(int(result["x"].status))
    assert result["x"].n_required > 15_000
    assert result["apart"].status == 0


def test_the_ising_energy_couples_to_the_flips_only_in_a_field():
    for field, (least, most) in {0.0: (1, 1), 0.015: (1.2, 2)}.items():
        run = xautocorr.models.ising(
            8, 2.2, 100_000, update="random", field=field, seed=7
        )
        gain = jointly(run)["energy"].tau_int / run.energy.autocorr.tau_int("step")
        assert least - 1e-9 < gain < most + 1e-9


def test_replicas_that_are_stuck_apart_flag_those_that_couple():
    run = chain(2000, 12)
    sector = xr.DataArray(np.arange(12) % 3 - 1.0, dims="replica")
    run = run.assign(x=run.apart + 0.08 * sector, charge=run.charge + 3 * sector)
    result = jointly(run[["x", "charge"]], replica_dim="replica")
    assert Status.REPLICAS_DISAGREE in Status(int(result["x"].status))


@pytest.mark.parametrize("discard", [100, "auto"])
@pytest.mark.parametrize("chunks", [{"step": 777}, {"replica": 1, "step": 4096}])
def test_any_chunking_with_replicas_padding_and_a_cut(chunks, discard, no_compute):
    run = chain(9000, 3).where(lambda r: (r.replica != 1) | (r.step < 6001))
    run["x"][:, :30] += 20
    run["clock"] = run.step + 0 * run.x
    options = {"replica_dim": "replica", "discard": discard}
    eager, lazy = jointly(run, **options), jointly(run.chunk(chunks), **options)
    lazy = lazy.compute(scheduler="sync")
    for name in run:
        assert_same(lazy[name].to_dataset(), eager[name].to_dataset())
    assert_tau(eager["x"], TAU_X)
    assert 90 <= eager["x"].n_discarded == eager["charge"].n_discarded < 1000
    assert eager["x"].n_samples + eager["x"].n_discarded == 24_001


@pytest.mark.parametrize("chunks", [None, {}])
def test_each_chunk_is_read_twice(chunks, tmp_path):
    run, reads = archive(tmp_path, chain(), {"step": 9000}, chunks=chunks)
    result = jointly(run).compute()
    assert set(reads.values()) == {2}
    assert result["x"].tau_int == approx(jointly(chain())["x"].tau_int)


def test_other_dimensions_are_mapped_or_hold_more_observables(through):
    run = chain(10_000, 2)
    array = through(run.to_dataarray("name").transpose("step", "name", "replica"))
    mapped = array.autocorr.tau_int("step", joint="name").compute()
    assert mapped.dims == ("name", "replica")
    one = jointly(run.isel(replica=1))["x"].tau_int
    assert mapped.sel(name="x")[1] == approx(one)
    # An array in memory beside one that may be lazy.
    mixed = xr.Dataset({"x": run.x, "more": array.isel(name=[1, 2])})
    tree = xr.DataTree.from_dict({"a": mixed, "b": run[["x"]]})
    result = tree.autocorr.tau_int("step", joint=True).compute()
    assert_same(result["a"].x, mapped.sel(name="x", drop=True))
    assert_same(result["a"].more, mapped.isel(name=[1, 2]))
    assert_same(result["b"].x, run.x.autocorr.tau_int("step"))


def test_scales_copies_totals_and_broken_columns_change_nothing():
    run = chain()
    odd = run.assign(
        x=1e-6 * run.x + 1,
        charge=1e6 * run.charge,
        copy=run.x,
        total=run.x + run.charge + run.apart,
        constant=0 * run.x + 3,
        empty=np.nan * run.x,
        infinite=run.x.where(run.step != 5, np.inf),
        sparse=run.charge.where(run.step % 10 == 0),
        late=run.charge.where(run.step > 5000),
        clock=run.step + 0 * run.x,
    )
    with pytest.warns(
        AutocorrWarning, match=r"out 'late' \(it begins.*'clock' \(DRIFT"
    ):
        result = jointly(odd)
    for name in ("x", "copy"):
        assert result[name].tau_int == approx(jointly(run)["x"].tau_int, rel=0.01)
    left_out = [name for name in odd if result[name].left_out]
    assert left_out == ["constant", "empty", "infinite", "late", "clock"]
    assert Status.DRIFT in Status(int(result["clock"].status))


def test_a_long_transient_that_settles_sets_the_cut(through):
    decay = np.exp(-np.arange(20_000) / 2000)
    x, e = ar(0.9, 20_000) + 0.5 * decay, ar(0, 20_000, seed=1) + 20 * decay
    run = xr.Dataset({"x": x, "e": e, "clock": x.step + 0 * x})
    result = jointly(through(run), discard="auto").compute()
    assert result["x"].n_discarded == e.autocorr.burn_in() > 8000
    assert [name for name in run if result[name].sets_cut] == ["e"]
    assert [name for name in run if result[name].left_out] == ["clock"]
    assert result["x"].status == result["e"].status == 0


def test_a_doubtful_cut_clears_nobody_of_being_too_short():
    steps = np.arange(20_000)
    x = ar(0.5, 20_000) + 0.5 * (abs(steps - 2356) < 785)
    start = 1e6 * np.exp(-steps / 500)
    assert Status.TOO_SHORT in flags(x.autocorr.summary(discard="auto"))
    for alpha, expected in {0.0: 0, 0.998: Status.TOO_SHORT}.items():
        run = xr.Dataset({"x": x, "other": ar(alpha, 20_000, seed=1) + start})
        result = jointly(run, discard="auto")
        assert result["x"].n_discarded > 3200
        assert result["x"].status == result["other"].status == expected


@pytest.mark.parametrize("names", [["x", "charge"], ["charge", "x"]])
def test_of_two_the_less_complete_is_left_out(names):
    run = chain(5000)
    result = jointly(run.assign(charge=run.charge.where(run.step > 100))[names])
    assert (result["x"].left_out, result["charge"].left_out) == (False, True)


def test_a_lone_observable_gets_a_warning():
    with pytest.warns(AutocorrWarning, match=r"only observable.*'replica'.*joint="):
        jointly(chain(5000, 2)[["apart"]])


@pytest.mark.parametrize("n_steps", [0, 1, 2, 5, 60])
def test_tiny_chains_are_flagged(n_steps, through):
    run = through(chain(100).isel(step=slice(n_steps)))
    assert jointly(run)["x"].status != 0
    assert run.autocorr.slowest_combination("step").status != 0


def test_the_slowest_combination_finds_what_no_observable_shows(through):
    slow, fast, other = (ar(a, 60_000, seed=k) for k, a in enumerate([0.99, 0.5, 0]))
    run = xr.Dataset({"a": fast + 0.05 * slow, "b": 1e9 * fast, "c": other})
    result = through(run).autocorr.slowest_combination("step").compute()
    assert (result.found, result.status) == (True, 0)
    assert_tau(result, 199)
    scaled = result.coefficient * [1, 1e9, 1] * np.sign(result.coefficient[0])
    np.testing.assert_allclose(scaled, [20, -20, 0], rtol=0.15, atol=0.05)
    series = (result.coefficient * run.to_dataarray()).sum("variable")
    assert series.var(ddof=1) == approx(1)
    assert series.autocorr.tau_int("step") == approx(result.tau_int, rel=0.02)
    np.testing.assert_allclose(
        result.correlation, xr.corr(series, run.to_dataarray(), "step"), atol=1e-8
    )
    array = run.to_dataarray("name").autocorr.slowest_combination(between="name")
    assert_same(array.rename(name="variable"), result)


def test_white_noise_has_no_slow_combination():
    noise = np.random.default_rng(0).normal(size=(10, 50, 4000))
    noise = xr.DataArray(noise, dims=("seed", "name", "step"))
    result = noise.autocorr.slowest_combination("step", between="name")
    assert not result.found.any()
    assert (result.tau_int < 1.5).all()


def test_choosing_among_equals_does_not_inflate_tau_int():
    equal = ar(0.9, 15_000, 30).autocorr.slowest_combination("step", between="replica")
    assert abs(equal.tau_int - 19) < 2 * equal.tau_int_error < 19


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda r: r.autocorr.slowest_combination("step", weights="apart"),
            "cannot honour weights",
        ),
        (lambda r: jointly(r.x), "must name the dimension"),
        (lambda r: jointly(r * 1j), "complex"),
        (lambda r: jointly(r.assign(y=r.x[0]), replica_dim="replica"), "same replica"),
        (lambda r: jointly(r.assign(y=r.x.expand_dims(site=600))), "1 to 512"),
        (lambda r: r.x.autocorr.tau_int("step", joint="step"), "no dimension"),
        (
            lambda r: r.autocorr.slowest_combination("step", between="replica"),
            "its var",
        ),
        (
            lambda r: r.assign(y=r.x[0]).autocorr.slowest_combination("step"),
            "one shape",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_unread(call, message, no_compute):
    with pytest.raises((ValueError, TypeError), match=message):
        call(chain(100, 2).chunk())


def test_when_a_joint_analysis_is_worth_suggesting():
    run = chain()
    assert suggests_joint(xautocorr.summary(run, "step"))
    alike = run[["x", "apart"]].assign(clock=run.step + 0 * run.x)
    assert not suggests_joint(xautocorr.summary(alike, "step"))
    # Chains at different temperatures say nothing about each other.
    scan = xr.concat([run.apart, run.charge], "temperature")
    assert not suggests_joint(
        xautocorr.summary(xr.Dataset({"a": scan, "b": scan}), "step")
    )


def test_a_missing_last_sample_leaves_no_observable_out(through):
    run = chain()
    short = run.assign(charge=run.charge.where(run.step < run.sizes["step"] - 1))
    result = jointly(through(short)).compute()
    assert not any(result[name].left_out for name in run)
    assert result["x"].tau_int == approx(jointly(run)["x"].tau_int, rel=0.01)


def suggests_joint(result):
    return suggestion.suggests_joint(
        {Key("/", name): leaf for name, leaf in leaves(result).items()}
    )
