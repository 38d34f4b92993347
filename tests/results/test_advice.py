import itertools

import pytest
import xarray as xr

from xautocorr import AutocorrWarning, Status
from xautocorr.results.advice import advice, warn_if_flagged


def test_tau_int_is_recommended_only_for_a_poor_fit_alone():
    statuses = {a | b | c for a, b, c in itertools.product(Status, repeat=3)}
    recommended = {
        status
        for status in statuses
        for flag in status
        if "tau_int" in advice(flag, status)
    }
    assert recommended == {Status.POOR_FIT}


def test_a_flag_is_counted_once_whatever_its_cures():
    status = xr.DataArray([1, 1, Status.TOO_SHORT | Status.DRIFT])
    expected = r": 3 TOO_SHORT \(for 2, run longer; for 1, cure DRIFT first\); 1 DRIFT"
    with pytest.warns(AutocorrWarning, match=expected):
        warn_if_flagged([status])
