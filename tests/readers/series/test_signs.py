"""A column of signs is applied or named, in any format and by every call."""

import h5py
import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar, assert_same, flags
from xautocorr import Status, open_run

pytestmark = pytest.mark.filterwarnings("error:(?!.* series flagged):UserWarning")


def signed(n_steps=20_000, n_replicas=None, shift=0.5, seed=0):
    """Under the sign, x averages 1000 + 2φ(shift)/(2Φ(shift) − 1)."""
    u, noise = (ar(0.8, n_steps, n_replicas, 2 * seed + k) for k in (0, 1))
    return xr.Dataset({"x": 1000 + u + noise, "sign": np.sign(u + shift)})


def declared(run):
    return run.assign_coords(sign=run.sign.assign_attrs(xautocorr_role="sign"))


def save(run, name):
    if name.endswith(".csv"):
        run.to_dataframe().to_csv(name)
    elif name.endswith(".npz"):
        np.savez(name, **run)
    else:
        run.to_zarr(name, consolidated=False)
    return name


@pytest.mark.parametrize("name", ["run.csv", "run.npz", "run.zarr"])
@pytest.mark.parametrize("times_sign", [False, True])
def test_a_sign_is_named_and_then_applied(name, times_sign):
    run = signed()
    expected = (run.x * run.sign).mean() / run.sign.mean()
    save(run.assign(x=run.x * run.sign) if times_sign else run, name)
    with pytest.raises(ValueError, match=r'sign="sign".* times_sign=True'):
        open_run(name)
    assert "sign" in open_run(name, sign=False).data_vars
    result = open_run(name, sign="sign", times_sign=times_sign).autocorr.summary()
    assert result["x"].average.values == approx(expected, rel=1e-12)
    assert result["average_sign"].average.values == approx(run.sign.mean())


@pytest.mark.parametrize("chunk", [None, 2, 333])
def test_bins_whose_signs_cancel_keep_their_sum(chunk):
    run = signed(4000)
    bins = run.assign(x=run.x * run.sign).coarsen(step=4).mean()
    last = int(np.flatnonzero(bins.sign == 0)[-1])
    bins = bins.isel(step=slice(last + 1))
    x = open_run(save(bins, "run.csv"), sign="sign", times_sign=True).x
    x = x.chunk(chunk) if chunk else x
    ratio = bins.x.mean() / bins.sign.mean()
    linearised = (bins.x - ratio * bins.sign) / bins.sign.mean()
    expected, found = linearised.autocorr.summary(), x.autocorr.summary().compute()
    assert abs(found.average - ratio) < 1e-4 * found.std_error
    for name in ("std_error", "tau_int", "variance"):
        assert found[name] == approx(expected[name], rel=1e-3)
    estimate = x.autocorr.estimate().autocorr.summary()
    assert abs(estimate.value - ratio) < 1e-4 * found.std_error


def test_the_error_bar_covers_the_ratio():
    from scipy.stats import norm

    result = declared(signed(5000, 400)).x.autocorr.summary("step")
    truth = 1000 + 2 * norm.pdf(0.5) / (2 * norm.cdf(0.5) - 1)
    pulls = ((result.average - truth) / result.std_error)[result.status == 0]
    assert len(pulls) > 380
    assert np.sqrt((pulls**2).mean()) == approx(1, abs=3 / np.sqrt(2 * 400))


def test_a_sign_that_is_not_clear_of_zero_is_flagged():
    result = declared(signed(5000, 20, shift=0.02)).x.autocorr.summary("step")
    assert (result.status & Status.TOO_SHORT.value).all()
    assert not flags(declared(signed(shift=-0.5)).x.autocorr.summary())


def test_every_call_applies_a_declared_sign_or_refuses(through):
    plain = signed(4000, 2)
    run = through(declared(plain))
    options = {"dim": "step", "replica_dim": "replica", "discard": 10}
    expected = plain.x.autocorr.estimate(sign=plain.sign, **options).autocorr.summary()
    for found in (
        run.x.autocorr.spectrum(**options).average,
        run.x.autocorr.state(**options).summary().average,
        run.x.autocorr.summary(weights=run.x.notnull(), **options).average,
        run.x.autocorr.estimate(**options).autocorr.summary().value,
        run.x.autocorr.estimate(sign="sign", **options).autocorr.summary().value,
        run.x.autocorr.reweight("sign", **options).value,
        run.autocorr.propagate(lambda a: a.x, **options).value,
    ):
        assert found.values == approx(expected.value, rel=1e-12)
    assert_same(
        run.sign.autocorr.summary(**options), plain.sign.autocorr.summary(**options)
    )
    unsigned = run.x.autocorr.estimate(sign=False, **options).autocorr.summary()
    assert unsigned.value == approx(plain.x.isel(step=slice(10, None)).mean())
    for call in ("thin", "rank_diagnostics", "quantile"):
        more = {"q": 0.5} if call == "quantile" else {}
        with pytest.raises(ValueError, match=r"has the sign .*drop_vars\('sign'\)"):
            getattr(xautocorr, call)(run.x, dim="step", **more)
    with pytest.raises(ValueError, match="cannot have a period"):
        run.x.autocorr.summary("step", period=360)


@pytest.mark.parametrize("name", ["sign_avg", "Re_sign", "AvgSign", "phase", "<sgn>"])
def test_the_names_of_a_sign(name):
    run = signed(300).assign(design=lambda run: run.sign).rename(sign=name)
    with pytest.raises(ValueError, match=f"'{name}' looks like a sign"):
        open_run(save(run, "run.csv"))
    open_run(save(run.assign({name: 3 * run[name]}), "run.csv"))


def test_the_sign_of_bins_needs_to_know_what_the_others_hold():
    save(signed(400).coarsen(step=4).mean(), "run.csv")
    with pytest.raises(ValueError, match=r"times_sign=True.* times_sign=False"):
        open_run("run.csv", sign="sign")
    assert open_run("run.csv", sign="sign", times_sign=False).x.min() > 900


def test_a_sign_in_a_group_of_its_own():
    run = signed(400)
    with h5py.File("run.h5", "w") as file:
        file["sign/series"], file["x/series"] = run.sign, run.x
    for options in ({}, {"group": "x"}):
        with pytest.raises(ValueError, match="'sign/series' looks like a sign"):
            open_run("run.h5", **options)
    x = open_run("run.h5", sign="sign/series")["x/series"]
    expected = (run.x * run.sign).mean() / run.sign.mean()
    assert x.autocorr.summary().average.values == approx(expected)
