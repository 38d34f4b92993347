"""How a sign comes to count, so that results are continuous in the data."""

from collections.abc import Sequence

import numpy as np

from xautocorr.core.compiled import Floats


def ramp(x: Floats, ends: Sequence[float] | Floats) -> Floats:
    """From 0 at the first end to 1 at the second; 0 for NaN."""
    return np.nan_to_num(np.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1))
