"""The correlators that come with pyerrors, against its own results."""

import numpy as np
import pyerrors
import xarray as xr

import xautocorr


def loaded(data, name):
    path = data / "pyerrors-correlators" / name
    return pyerrors.input.json.load_json(str(path), verbose=False)


def samples_of(observables, dims):
    """Their one replica's samples."""
    each = np.asarray(observables, dtype=object)
    (name,) = each.flat[0].names
    rows = [x.deltas[name] + x.r_values[name] for x in each.flat]
    array = xr.DataArray(np.reshape(rows, (*each.shape, -1)), dims=(*dims, "config"))
    return array.assign_coords(t=np.arange(array.sizes["t"]))


def test_the_effective_mass(data):
    f_p = loaded(data, "f_P")
    theirs = pyerrors.Corr(f_p).m_eff()
    theirs.gamma_method()
    theirs = [x[0] for x in theirs.content[:-1]]
    c = samples_of(f_p, ["t"]).autocorr.estimate("config")
    ours = np.log(c / c.shift(t=-1)).autocorr.summary().isel(t=slice(-1))
    np.testing.assert_allclose(ours.value, [x.value for x in theirs], rtol=1e-10)
    errors, doubts = np.array([(x.dvalue, x.ddvalue) for x in theirs]).T
    # Our error bar is as uncertain as theirs.
    pulls = (ours.std_error.values - errors) / (np.sqrt(2) * doubts)
    # At t = 11 one of the 64 samples lies six deviations out, which widens ours.
    assert pulls[11] > 0
    pulls = np.delete(pulls, 11)
    assert np.sqrt(np.mean(pulls**2)) < 1
    assert np.abs(pulls).max() < 3


def assert_published(estimate, value, error):
    found = estimate.autocorr.summary()
    assert abs(found.value - value) < error
    assert abs(found.std_error / error - 1) < 0.3


def correlators(data):
    """With t counted from 1."""
    run = xr.Dataset(
        {name: samples_of(loaded(data, name), ["t"]) for name in ("f_A", "f_P")}
    )
    return run.assign_coords(t=run.t + 1).autocorr.estimate("config")


def plateau(y):
    return y.autocorr.fit(
        "t", lambda t, level: level, {"level": 1}, correlated=False
    ).level


def test_the_quark_mass(data):
    c = correlators(data)
    second = c.f_P.shift(t=-1) - 2 * c.f_P + c.f_P.shift(t=1)
    mass = (c.f_A.differentiate("t") - 0.03888695 * second) / (2 * c.f_P)
    assert_published(plateau(mass.sel(t=slice(7, 16))), 0.00503, 0.00054)


def test_the_fitted_mass(data):
    f_p = correlators(data).f_P.sel(t=slice(9, 18))
    fit = f_p.autocorr.fit(
        "t", lambda t, a, m: a * np.exp(-m * t), {"a": 1, "m": 0.1}, correlated=False
    )
    assert_published(fit.m, 0.2036, 0.0092)


def test_the_mass_of_the_projected_ground_state(data):
    names = [f"matrix_correlator_V{k}V{k}" for k in (1, 2, 3)]
    samples = (
        sum(samples_of(loaded(data, n).content, ["t", "i", "j"]) for n in names) / 3
    )
    c = samples.autocorr.estimate("config")
    found = xautocorr.eigh(c.sel(t=6, drop=True), c.sel(t=3, drop=True))
    v = found.eigenvector.isel(eigen=-1)
    ground = xr.dot(v, c, v.rename(i="j"))
    ratio = (ground / ground.shift(t=-1)).sel(t=slice(5, 24))
    mass = xautocorr.root(
        lambda m, r: np.cosh(m * (r.t - 32)) / np.cosh(m * (r.t - 31)) - r, 1, ratio
    )
    assert_published(plateau(mass) * 197 / 0.0653, 3080.0, 7.9)
