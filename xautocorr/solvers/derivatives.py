"""Differentiate a curve by steps that do not depend on the units of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Floats

# A step should change the curve by the share `RELATIVE_STEP` of the data, but by at
# most one error bar. The change is at least the share `_LEAST_CHANGE`, so that rounding
# leaves it six digits.
RELATIVE_STEP, _LEAST_CHANGE = 6e-6, 1e-10
# A step is retried if its change misses that target by more than this factor.
_TOLERANCE, _MOST_TRIES = 30.0, 8
# A step is at least this share of its parameter, or it would be lost in rounding.
_LEAST_STEP = 1e-13
# A step grows by this factor if it changed nothing, and shrinks by it if the curve was
# not finite.
_LEAP = 1e6

Curve = Callable[[Floats], Floats]


class Slopes:
    """The Jacobian of a whitened curve. Each call starts from the last good steps."""

    def __init__(
        self, curve: Curve, white: Any, value: Floats, start: Floats, bounds: Floats
    ) -> None:
        self._curve, self._white, self._bounds = curve, white, bounds
        size = np.hypot.reduce(abs(white) @ abs(value))
        self._change = max(
            min(RELATIVE_STEP * size, 1.0), _LEAST_CHANGE * size, RELATIVE_STEP
        )
        # A start of zero says nothing of a parameter's size, and sets no limit.
        self._sizes = np.where(start == 0, np.inf, abs(start))
        self.steps = RELATIVE_STEP * np.where(start == 0, 1.0, abs(start))

    def at(self, parameters: Floats, fitted: Floats) -> Floats:
        """Return the slopes (point, parameter), where `fitted` is the curve there."""
        sizes = abs(parameters)
        limits = _LEAST_STEP * sizes, RELATIVE_STEP * np.maximum(sizes, self._sizes)
        steps = first_steps = self.steps.clip(*limits)
        for _ in range(_MOST_TRIES):
            up, down = (
                (parameters + sign * np.diag(steps)).clip(*self._bounds)
                for sign in (1, -1)
            )
            # Each side counts by itself, as both may have stepped off a narrow peak.
            sides = [
                self._white @ np.transpose([self._curve(x) - fitted for x in side])
                for side in (up, down)
            ]
            changes = np.maximum(*(np.hypot.reduce(side, axis=0) for side in sides))
            factors = np.nan_to_num(self._change / changes, nan=1 / _LEAP, posinf=_LEAP)
            better = (steps * factors.clip(1 / _LEAP, _LEAP)).clip(*limits)
            if (abs(np.log(better / steps)) < np.log(_TOLERANCE)).all():
                break
            steps = better
        # A parameter may start to matter only once another has moved.
        self.steps = np.where(changes > 0, better, first_steps)
        return np.asarray((sides[0] - sides[1]) / np.diag(up - down))
