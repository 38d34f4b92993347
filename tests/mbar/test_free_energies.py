import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import special

import xautocorr
from benchmarks import multistate
from tests.support import ar, archive, assert_same
from xautocorr import AutocorrWarning, Status
from xautocorr.mbar import equations


def positions(centres, n_steps=4000, alpha=0.5, seed=0):
    """Samples of Gaussian windows of unit width."""
    noise = ar(alpha, n_steps, len(centres), seed).rename(replica="sampled")
    noise = noise.assign_coords(sampled=np.array(centres, float))
    return (noise + noise.sampled).rename("x")


def potentials(x, predicted=()):
    """The free energy at each label is that label."""
    labels = np.array([*x.sampled.values, *predicted])
    at = xr.DataArray(labels, {"evaluated": labels})
    return (x - at) ** 2 / 2 + at


def oracle(u, x, weights=1.0):
    """Free energies, averages, overlap and Kish's number, by plain iteration."""
    u = u.transpose("evaluated", "sampled", "step").values
    valid = ~np.isnan(u[0])
    weights = valid * weights
    counts, k = weights.sum(1), len(valid)
    u, x, weights = u[:, valid], x.values[valid], weights[valid]
    f, change = np.zeros(len(u)), np.inf
    while change > 1e-14:
        density = counts @ np.exp(f[:k, None] - u[:k])
        new = -np.log(np.exp(-u) / density @ weights)
        f, change = new - new[0], abs(new - new[0] - f).max()
    w = np.exp(f[:, None] - u) / density
    return f, w @ (weights * x), w @ w[:k].T * counts, 1 / (w**2).sum(1)


def summary(estimates):
    return estimates.autocorr.summary()


def statuses(estimates):
    return [Status(bits) for bits in summary(estimates).status.values.ravel().tolist()]


def assert_near(estimates, exact):
    found = summary(estimates)
    assert (abs(found.value - exact) <= 4 * found.std_error).all()
    assert not (found.status & ~Status.CONSTANT.value).any()


def assert_same_result(actual, expected):
    assert_same(summary(actual), summary(expected), rtol=1e-5)
    plain = ["overlap", "ess", "status"]
    assert_same(actual[plain], expected[plain], rtol=1e-5)


def padded(x, lengths):
    return x.where(xr.DataArray(np.arange(x.sizes["step"]), dims="step") < lengths)


X = padded(positions([0, 1, 2.5]), xr.DataArray([4000, 1500, 3000], dims="sampled"))
U = potentials(X, [0.5, 2])


def test_it_solves_the_equations_of_mbar():
    result = U.autocorr.multistate(observables=X)
    f, average, overlap, kish = oracle(U, X)
    np.testing.assert_allclose(summary(result.free_energy).value, f, atol=1e-10)
    np.testing.assert_allclose(summary(result.x).value, average, atol=1e-10)
    np.testing.assert_allclose(result.overlap, overlap, atol=1e-6)
    np.testing.assert_allclose(kish / result.ess, 3, rtol=0.25)  # The chains' tau_int.
    assert not result.status.any()
    assert_near(result.free_energy, result.evaluated)
    assert_near(result.x, result.evaluated)


def test_slopes_are_what_more_weight_on_a_sample_does():
    """With as many bins as steps, the series of an estimate has each sample's share."""
    x = positions([0, 1.5], 200, alpha=0)
    u = potentials(x, [0.7])
    result = u.autocorr.multistate(observables=x, ensemble_dim=())
    weights = np.ones(x.shape)
    weights[:, 7] += 1e-5
    weights /= weights.mean(1, keepdims=True)
    pairs = zip(["free_energy", "x"], oracle(u, x, weights), oracle(u, x), strict=False)
    for name, moved, value in pairs:
        expansion = result[name].data.expansion
        bins = np.concatenate([b.bins.excess[:, 0, 7] for b in expansion.basis[:1]])
        slopes = expansion.jacobian[:, : len(bins)] @ bins
        np.testing.assert_allclose(slopes, (moved - value) / 1e-5, atol=1e-6)
        assert abs(slopes).max() > 1e-3


@pytest.mark.parametrize("ensemble_dim", [None, ()])
def test_error_bars_count_unequal_autocorrelation(ensemble_dim):
    pulls, n_runs = [], 25
    for seed in range(n_runs):
        each = [([0], 0.0), ([1.5], 0.95), ([3], 0.6)]
        x = [positions(c, 8000, a, [seed, k]) for k, (c, a) in enumerate(each)]
        u = potentials(xr.concat(x, "sampled"))
        found = summary(u.autocorr.multistate(ensemble_dim=ensemble_dim).free_energy[2])
        pulls.append((found.value - 3) / found.std_error)
    rms = np.mean(np.square(pulls)) ** 0.5
    assert rms == pytest.approx(1, abs=3 / (2 * n_runs) ** 0.5)


def test_a_slow_window_does_not_drown_its_fast_neighbours():
    each = [([0], 0.0), ([0.5], 0.98), ([1], 0.0)]
    x = [positions(c, 20_000, a, k) for k, (c, a) in enumerate(each)]
    u = potentials(xr.concat(x, "sampled"))
    f = u.autocorr.multistate().free_energy[2]
    without = u.isel(sampled=[0, 2]).autocorr.multistate().free_energy[2]
    assert summary(f).std_error < 1.15 * summary(without).std_error
    assert_near(f, 1)


def test_a_slow_window_does_not_spoil_a_prediction_of_the_fast_ones():
    each = [([0], 0.0), ([0.5], 0.0), ([1], 0.99)]
    x = xr.concat(
        [positions(c, 20_000, a, k) for k, (c, a) in enumerate(each)], "sampled"
    )
    at = xr.DataArray([0, 0.5, 1, 1.7], {"evaluated": [0, 0.5, 1, 1.7]})
    result = ((x - at) ** 2 / 2).autocorr.multistate()
    assert result.ess[-1] > 2000
    assert not result.status.any()


def test_labels_match_within_round_off():
    x = positions([0.3, 0.7])
    at = xr.DataArray(np.linspace(0, 1, 11), dims="evaluated")
    u = ((x - at) ** 2 / 2 + at).assign_coords(evaluated=at)
    assert not np.isin(x.sampled, at).any()
    f = u.autocorr.multistate().free_energy
    assert_near(f[7] - f[3], 0.4)


def test_observables_that_nobody_reads_flag_no_label():
    x = positions([0, 1.5, 3, 4.5])
    result = potentials(x).autocorr.multistate(observables={"far": np.exp(4 * x)})
    assert not result.status.any()
    with pytest.warns(AutocorrWarning, match="flagged"):
        assert result.far.autocorr.summary().status[-1]


def test_one_window_has_the_ess_of_its_observable():
    x = positions([0], 20_000, 0.9)
    result = potentials(x).autocorr.multistate(observables=x)
    assert result.ess.item() == pytest.approx(20_000 / 19, rel=0.2)


def test_a_nan_in_the_burn_in_is_not_refused():
    x = positions([0, 1], 5000) + 20 * np.exp(
        -xr.DataArray(np.arange(5000), dims="step") / 50
    )
    x[1, 5] = np.nan
    options = {"skipna": False, "discard": "auto"}
    assert_near(potentials(x).autocorr.multistate(**options).free_energy[1], 1)
    x[1, 4000] = np.nan
    with pytest.raises(ValueError, match="windows 1 have NaN samples"):
        potentials(x).autocorr.multistate(**options)


def test_windows_that_move_together_are_not_taken_as_independent():
    noise = positions([0], 20_000).squeeze(drop=True)
    u = potentials(noise + xr.DataArray([0, 0.2], {"sampled": [0, 0.2]}))
    together, apart = (
        u.autocorr.multistate(ensemble_dim=dim).free_energy[1]
        for dim in (None, "sampled")
    )
    exact = 0.2 * (3 / 20_000) ** 0.5
    assert summary(together).std_error.item() == pytest.approx(exact, rel=0.15)
    assert summary(apart).std_error.item() == pytest.approx(exact / 2**0.5, rel=0.15)
    assert apart.autocorr.budget().sizes["ensemble"] == 2


def test_legs_of_a_cycle_add_in_quadrature_and_one_leg_cancels():
    a, again = (U.autocorr.multistate().free_energy[2] for _ in range(2))
    b = potentials(positions([0, 1, 2.5], seed=1)).autocorr.multistate().free_energy[2]
    each = np.hypot(*(summary(x).std_error.item() for x in (a, b)))
    assert summary(a - b).std_error.item() == pytest.approx(each, rel=0.15)
    assert summary(a - again).std_error < 1e-12
    named = U.autocorr.multistate(ensemble="water", ensemble_dim=()).free_energy[2]
    assert named.autocorr.budget().ensemble.values.tolist() == ["water"]


def test_results_are_correlated_with_plain_estimates_of_the_run():
    x = positions([0])
    ours = potentials(x).autocorr.multistate(observables=x, discard=100).x[0]
    plain = x[0].autocorr.estimate(discard=100)
    assert summary(ours - plain).std_error < 1e-9 * summary(plain).std_error


@pytest.mark.parametrize("discard", [0, 300, "auto"])
def test_any_chunking_and_layout_gives_the_same(discard):
    x = xr.concat([X, positions([0, 1, 2.5], seed=1)], "replica")
    x = x + 3 * xr.DataArray(0.98 ** np.arange(4000), dims="step")
    u, options = potentials(x, [2]), {"replica_dim": "replica", "discard": discard}
    expected = u.autocorr.multistate(observables={"x": x}, **options)
    chunks = {"step": (7, 1500, 2493), "sampled": 2, "evaluated": 3, "replica": 1}
    for v, y in [(u.T.chunk(chunks), x), (u, x.T.chunk(step=3000))]:
        found = v.autocorr.multistate(observables={"x": y}, **options)
        assert_same_result(found, expected)


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_archive_is_read_a_few_times(tmp_path, chunks):
    stored, reads = archive(
        tmp_path, U.to_dataset(name="u"), {"step": 1000}, chunks=chunks
    )
    with dask.config.set(scheduler="sync"):
        assert_same_result(stored.u.autocorr.multistate(), U.autocorr.multistate())
    assert 0 < max(reads.values()) <= 7


def test_a_count_is_discarded_and_replicas_are_pooled():
    x = positions([0, 1])
    halves = [
        x.isel(step=slice(k, k + 2000)).drop_vars("step", errors="ignore")
        for k in (0, 2000)
    ]
    found = potentials(xr.concat(halves, "run")).autocorr.multistate(
        replica_dim="run", discard=500
    )
    kept = xr.concat([half.isel(step=slice(500, None)) for half in halves], "step")
    exact = oracle(potentials(kept), kept)[0]
    np.testing.assert_allclose(summary(found.free_energy).value, exact, atol=1e-10)


def test_labels_are_matched_in_any_order():
    f = U.autocorr.multistate().free_energy
    u = U.isel(evaluated=[4, 2, 0, 3, 1], sampled=[1, 2, 0])
    u = u.rename(sampled="from", evaluated="to")
    found = u.autocorr.multistate(sampled="from", evaluated="to").free_energy
    expected = (f - f[4].drop_vars("evaluated"))[[4, 2, 0, 3, 1]].rename(evaluated="to")
    assert_same(summary(found).value, summary(expected).value)


def test_huge_constants_change_nothing_else():
    by_label = xr.DataArray([0, 3e5, -2e6, 1e4, -7e5], dims="evaluated")
    by_sample = 1e5 * positions([0, 1, 2.5], seed=3)
    found = (U + by_label + by_sample).autocorr.multistate().free_energy - by_label
    expected = U.autocorr.multistate().free_energy
    for name in ("value", "std_error"):
        np.testing.assert_allclose(
            summary(found)[name], summary(expected)[name], atol=1e-6
        )


def test_hard_walls_and_observables_with_dimensions():
    size = xr.DataArray([1.0, 2, 4, 3], {"evaluated": [1.0, 2, 4, 3]})
    x = special.ndtr(positions([1, 2, 4]) - size[:3].rename(evaluated="sampled"))
    x = x * x.sampled
    u = xr.where(x < size, 0, np.inf)
    power = xr.DataArray([1, 2], {"power": [1, 2]})
    result = u.autocorr.multistate(observables={"moment": x**power, "own": u + x})
    assert_near(result.free_energy, -np.log(size))
    assert_near(result.moment, size**power / (power + 1))
    assert_near(result.own, size / 2)


def test_roots_and_fits_take_the_results():
    f = U.autocorr.multistate().free_energy.sortby("evaluated")
    assert_near(xautocorr.root(lambda x, f: f.interp(evaluated=x) - 1.5, 1, f), 1.5)
    line = f.autocorr.fit("evaluated", lambda x, a: a * x, {"a": 2}, correlated=False)
    assert_near(line.a, 1)


def test_poor_overlap_flags_what_spans_the_gap_also_after_saving(tmp_path):
    u = potentials(positions([0, 1, 7, 8]))
    with pytest.warns(AutocorrWarning, match=r"\[0, 1\], \[7, 8\] overlap too little"):
        result = u.autocorr.multistate()
    result.autocorr.save(tmp_path / "f")
    f = xautocorr.load_estimates(tmp_path / "f").free_energy
    spans = [Status.UNDETERMINED in status for status in statuses(f.diff("evaluated"))]
    assert spans == [False, True, False]
    assert (result.status != 0).values.tolist() == [False, False, True, True]
    drowned = f[3] + xautocorr.external(0, 1000, "other")
    assert Status.UNDETERMINED in statuses(drowned)[0]


def test_a_far_prediction_is_flagged_with_its_observables():
    with pytest.warns(AutocorrWarning, match="predictions at 5 rest on few samples"):
        result = potentials(X, [2, 5]).autocorr.multistate(observables=X)
    assert (result.status != 0).values.tolist() == [False] * 4 + [True]
    for name in ("free_energy", "x"):
        drowned = result[name][-1] + xautocorr.external(0, 1000, "other")
        assert statuses(drowned) == [Status.HEAVY_TAILS]


def test_a_transient_is_flagged_and_then_cut():
    x = positions([0, 1, 2])
    x[1] += 4 * np.exp(-np.arange(4000) / 100)
    with pytest.warns(AutocorrWarning, match=r"DRIFT \(in the windows 1: try discard"):
        f = potentials(x).autocorr.multistate().free_energy
    assert Status.DRIFT in statuses(f[2] - f[0])[0]
    f = potentials(x).autocorr.multistate(discard="auto").free_energy
    assert_near(f, f.evaluated)


def test_a_short_window_among_many_passes_its_flag_on():
    x = positions(1.5 * np.arange(12))
    x[5, 80:] = np.nan
    with pytest.warns(AutocorrWarning, match=r"TOO_SHORT \(in the windows 7.5: run"):
        f = potentials(x).autocorr.multistate().free_energy
    assert Status.TOO_SHORT in statuses(2 * f[-1])[0]
    assert statuses(f[1]) == [0]


@pytest.mark.parametrize("seed", [5, 9], ids=["from a far window", "from a neighbour"])
def test_rare_spikes_of_overlap_flag_no_free_energy(seed):
    noise = multistate.chains([100] * 5, 20_000, seed)
    u, exact = multistate.harmonic(noise, 1.5 * np.arange(5), np.linspace(1, 1.5, 5))
    assert_near(u.autocorr.multistate("step").free_energy[-1], exact[-1])


@pytest.mark.parametrize("factor", [0, 1.5], ids=["stuck", "too hot"])
def test_samples_that_do_not_follow_their_potential_are_flagged(factor):
    x = positions([0, 1.5, 3], 10_000)
    x[1] = 1.5 + factor * (x[1] - 1.5)
    with pytest.warns(AutocorrWarning, match="1.5.* do not follow their potentials"):
        f = potentials(x).autocorr.multistate().free_energy
    assert Status.REPLICAS_DISAGREE in statuses(f[2] - f[1])[0]


def test_a_difference_takes_no_flags_from_the_first_label():
    u = potentials(X, [-4])
    last, first = (
        v.autocorr.multistate().free_energy for v in (u, u.sortby("evaluated"))
    )
    assert Status.HEAVY_TAILS in statuses(first[-1])[0]
    assert statuses(first[3] - first[1]) == [0]
    assert_same(summary(first[3] - first[1]), summary(last[2] - last[0]), rtol=1e-5)


def test_independent_windows_need_no_ensemble_dim():
    declared = U.autocorr.multistate(ensemble_dim="sampled")
    assert_same_result(U.autocorr.multistate(), declared)


def test_a_chain_of_neighbours_is_the_sum_of_its_pairs():
    u = potentials(X)
    chain = u.where(abs(u.sampled - u.evaluated) < 2)
    result = chain.autocorr.multistate(observables=X)
    pairs = [u.isel(sampled=k, evaluated=k) for k in ([0, 1], [1, 2])]
    options = {"ensemble": "leg", "ensemble_dim": "sampled"}
    first, second = (x.autocorr.multistate(**options).free_energy[1] for x in pairs)
    actual, expected = summary(result.free_energy[2]), summary(first + second)
    assert actual.value.item() == pytest.approx(expected.value.item(), abs=1e-8)
    assert actual.std_error.item() == pytest.approx(expected.std_error.item(), rel=0.02)
    assert_near(result.x, result.evaluated)


@pytest.mark.parametrize("discard", [300, "auto"])
def test_a_chain_of_neighbours_in_any_chunks(discard):
    u = potentials(X + 3 * xr.DataArray(0.98 ** np.arange(4000), dims="step"))
    u = u.where(abs(u.sampled - u.evaluated) < 2)
    expected = u.autocorr.multistate(discard=discard)
    chunked = u.chunk(sampled=2, evaluated=1, step=2500)
    assert_same_result(chunked.autocorr.multistate(discard=discard), expected)
    assert_near(expected.free_energy, expected.evaluated)


def test_a_slow_window_that_disagrees_widens_the_error_bar_and_is_named():
    each = [([0], 0.0), ([0.5], 0.9), ([1], 0.0)]
    x = xr.concat(
        [positions(c, 8000, a, k) for k, (c, a) in enumerate(each)], "sampled"
    )
    x[1] += 0.25
    with pytest.warns(AutocorrWarning, match="REPLICAS_DISAGREE .the slow windows 0.5"):
        balanced = summary(potentials(x).autocorr.multistate().free_energy[2])
    plain = summary(potentials(x).autocorr.multistate(balance=False).free_energy[2])
    assert plain.value.item() == pytest.approx(oracle(potentials(x), x)[0][2])
    assert balanced.std_error > abs(balanced.value - plain.value)


def test_the_logarithm_of_an_uncertain_histogram_is_not_nonlinear():
    x = positions(3.0 * np.arange(8), 1000)
    u = potentials(x, [-1])
    inside = (x > -0.5) & (x < 21.5)
    u = (u - u.evaluated).where(u.evaluated >= 0, xr.where(inside, 0, np.inf))
    ends = abs(x - xr.DataArray([0, 21], dims="place")) < 0.5
    p = u.autocorr.multistate(observables={"p": ends}).p[:, -1]
    difference = np.log(p[0] / p[1])
    assert summary(difference).std_error > 0.45
    assert_near(difference, 0)
    assert Status.NONLINEAR in statuses(p[0] / p[1])[0]


def test_the_heat_capacity_of_pymbar(data):
    t = [280, *range(290, 356, 5), 365]
    files = (data / f"pymbar-heat-capacity/ener_box{k}.output.bz2" for k in range(16))
    e = [np.loadtxt(path, usecols=11) for path in files]
    e, k = xr.DataArray(e, {"sampled": t}, ("sampled", "step")), 0.008314462
    t = xr.DataArray(t, {"evaluated": t})
    # These are pymbar's values of C_v at 310 and 325 K, and of the energy at 315 K.
    expected = np.array([8.1227, 8.5342, 383.38])
    for balance in (False, True):
        a = (e / (k * t)).autocorr.multistate(
            observables={"e": e, "e2": e**2}, balance=balance
        )
        heat = (a.e2 - a.e**2) / (k * t**2)
        actual = summary(xr.concat([heat.loc[[310, 325]], a.e.loc[[315]]], "evaluated"))
        allowed = actual.std_error if balance else 2e-5 * expected
        assert (abs(actual.value - expected) < allowed).all()
        assert (actual.status & Status.TOO_SHORT).all()
        # The windows exchanged their configurations.
        assert a.free_energy[-1].autocorr.budget().size <= 1 + balance


def test_no_convergence_is_flagged(monkeypatch):
    monkeypatch.setitem(equations._TRUST_REGION, "initial_trust_radius", 1e-9)
    monkeypatch.setitem(equations._TRUST_REGION, "maxiter", 1)
    with pytest.warns(AutocorrWarning, match="no solution for the windows 0, 1, 2.5"):
        result = U.autocorr.multistate(observables=X)
    derived = statuses(result.free_energy.diff("evaluated")) + statuses(result.x)
    assert all(Status.NOT_CONVERGED in status for status in derived)


def test_a_sound_run_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        U.autocorr.multistate(observables=X, weights=False, period=False)


def spoilt(where, value):
    u = U.transpose("sampled", "evaluated", "step").copy()
    u[where] = value
    return u


@pytest.mark.parametrize(
    ("u", "options", "message"),
    [
        (potentials(positions([0, 1, 30])), {}, r"no samples: \[0, 1\], \[30\]"),
        (spoilt((0, 2, 9), np.nan), {}, "window 0 .* NaN or −inf at 2.5"),
        (spoilt((0, 2), np.nan), {}, "no predictions; leave out the labels 0.5, 2,"),
        (spoilt((0, slice(1, 3)), np.nan)[:, :3], {}, "no pair joins the windows 0 "),
        (spoilt((1, 3, 9), -np.inf), {}, "window 1 .* NaN or −inf at 0.5"),
        (spoilt((1, 1, 9), np.inf), {}, "window 1 have an infinite"),
        (U.where((U.evaluated != 2) | U.isnull(), np.inf), {}, "infinite .* at 2;"),
        (spoilt(1, np.nan), {}, "windows 1 have fewer than two"),
        (U, {"discard": 2000}, "windows 1 have fewer than two samples after the cut"),
        (U, {"discard": 5000}, "windows 0, 1, 2.5 have fewer"),
        (U, {"skipna": False}, "windows 1, 2.5 have NaN"),
        (U, {"weights": X**2}, "cannot honour weights"),
        (U, {"period": 1.0}, "cannot honour the period"),
        (U, {"ensemble_dim": "evaluated"}, "ensemble_dim must be 'sampled'"),
        (U, {"replica_dim": "sampled"}, "neither dim nor replica_dim"),
        (U, {"sampled": "window"}, "must name two dimensions"),
        (U.drop_vars("sampled"), {}, "'sampled' needs a coordinate"),
        (U.isel(sampled=[0, 0]), {}, "distinct labels"),
        (U.isel(evaluated=[0, 2]), {}, "windows 1.0 are not among"),
        (U.expand_dims("run"), {"dim": "step"}, "also have the dimension 'run'"),
        (U, {"observables": X.where(X < 3)}, "observable 'x' is NaN"),
        (U, {"observables": X[0]}, "'x' lacks the dimension 'sampled'"),
        (U, {"observables": X[::-1]}, "do not line up"),
        (U, {"observables": {"ess": X}}, "rename 'ess'"),
        (U, {"observables": {"evaluated": X}}, "rename 'evaluated'"),
        (U, {"observables": X.rename(None)}, "one with a name"),
        (U * 1j, {}, "must be real"),
        (U.to_dataset(name="u"), {}, "as a DataArray"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_refused(u, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        u.autocorr.multistate(**options)


def test_the_figure_shows_the_overlap_and_marks_flagged_labels():
    plt = pytest.importorskip("matplotlib.pyplot")
    result = potentials(X, [5]).autocorr.multistate()
    axes = xautocorr.plot(result.transpose()).axes[0]
    np.testing.assert_allclose(axes.images[0].get_array(), result.overlap, atol=1e-4)
    assert [x.get_text() for x in axes.get_xticklabels()] == ["0", "1", "2.5"]
    assert [x.get_position()[1] for x in axes.texts if x.get_text() == "!"] == [3]
    with pytest.raises(TypeError, match="takes only ax"):
        xautocorr.plot(result, hue="sampled")
    plt.close(axes.figure)
