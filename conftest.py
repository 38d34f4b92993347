"""The names that the examples in docstrings take for granted."""

import numpy as np
import pytest
import xarray as xr

import xautocorr


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, xr=xr, xautocorr=xautocorr)
