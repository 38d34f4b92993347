"""Seeded chains with known answers, to learn and to test with."""

from xautocorr.models.autoregressive import ar1, var1
from xautocorr.models.lattice import ising

__all__ = ["ar1", "ising", "var1"]
