"""The correlators that come with pyerrors, against its own results."""

import numpy as np
import pyerrors
import xarray as xr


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
    assert np.sqrt(np.mean(pulls**2)) < 1
    assert np.abs(pulls).max() < 3
