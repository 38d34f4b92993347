"""These models draw seeded chains with known answers, for learning and for tests."""

from xautocorr.models.autoregressive import ar1, var1
from xautocorr.models.lattice import ising

__all__ = ["ar1", "ising", "var1"]
