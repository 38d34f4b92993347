"""Differentiate a curve by steps that do not depend on the units of its parameters.

Each parameter's step is adapted until it changes the curve by a target amount. The
curve is *whitened*: multiplied by a matrix that expresses it in error bars of the data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Floats

# The target change is this fraction of the norm of the data, but at most one error bar.
# The first step that is tried is the same fraction of the parameter's start.
RELATIVE_STEP = 6e-6
# The target is at least this fraction of the norm of the data, even if that exceeds an
# error bar, so that rounding leaves the derivative six correct digits.
_MIN_RELATIVE_CHANGE = 1e-10
# A step is rescaled and tried again if it is off by more than this factor either way.
_MAX_STEP_MISMATCH = 30.0
# After this many tries, the last step is used as it is.
_MAX_TRIES = 8
# A step is at least this fraction of its parameter, or it would be lost in rounding.
_MIN_RELATIVE_STEP = 1e-13
# One try rescales a step by at most this factor. The step grows by all of it if the
# curve did not change, and shrinks by all of it if the curve was not finite.
_MAX_STEP_FACTOR = 1e6

Curve = Callable[[Floats], Floats]


class Slopes:
    """The Jacobian of a whitened curve. Each call starts from the last good steps."""

    def __init__(
        self, curve: Curve, whitening: Any, value: Floats, start: Floats, bounds: Floats
    ) -> None:
        self._curve, self._whitening, self._bounds = curve, whitening, bounds
        data_norm = np.hypot.reduce(abs(whitening) @ abs(value))
        self._target_change = max(
            min(RELATIVE_STEP * data_norm, 1.0),
            _MIN_RELATIVE_CHANGE * data_norm,
            RELATIVE_STEP,
        )
        # A step is at most `RELATIVE_STEP` times the larger of the parameter and its
        # start. A start of zero says nothing of the parameter's size, so it sets no
        # such limit.
        self._start_sizes = np.where(start == 0, np.inf, abs(start))
        self.steps = RELATIVE_STEP * np.where(start == 0, 1.0, abs(start))

    def at(self, parameters: Floats, curve_values: Floats) -> Floats:
        """Return the Jacobian (data point, parameter), given the curve's values."""
        sizes = abs(parameters)
        limits = (
            _MIN_RELATIVE_STEP * sizes,
            RELATIVE_STEP * np.maximum(sizes, self._start_sizes),
        )
        steps = first_steps = self.steps.clip(*limits)
        for _ in range(_MAX_TRIES):
            parameters_up, parameters_down = (
                (parameters + sign * np.diag(steps)).clip(*self._bounds)
                for sign in (1, -1)
            )
            # The two sides are measured separately. If both have stepped off a narrow
            # peak, their difference is small although the step is far too large.
            side_changes = [
                self._whitening
                @ np.transpose([self._curve(x) - curve_values for x in side])
                for side in (parameters_up, parameters_down)
            ]
            changes = np.maximum(
                *(np.hypot.reduce(side, axis=0) for side in side_changes)
            )
            factors = np.nan_to_num(
                self._target_change / changes,
                nan=1 / _MAX_STEP_FACTOR,
                posinf=_MAX_STEP_FACTOR,
            )
            better_steps = (
                steps * factors.clip(1 / _MAX_STEP_FACTOR, _MAX_STEP_FACTOR)
            ).clip(*limits)
            if (abs(np.log(better_steps / steps)) < np.log(_MAX_STEP_MISMATCH)).all():
                break
            steps = better_steps
        # A parameter that had no effect keeps its old step, since it may start to
        # matter once another has moved, as a decay rate does whose amplitude is 0.
        self.steps = np.where(changes > 0, better_steps, first_steps)
        return np.asarray(
            (side_changes[0] - side_changes[1])
            / np.diag(parameters_up - parameters_down)
        )
