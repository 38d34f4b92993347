"""Set the periods of angles, from the file or from the user's option."""

import math
import re
from collections.abc import Mapping

from xautocorr.formatting import listed
from xautocorr.inputs.containers import Key
from xautocorr.inputs.periods import GIVEN_PERIOD, checked, is_period
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import Nodes, Reading

# As a key in a mapping of periods, this name stands for all variables.
EVERY = "*"
Periods = Mapping[str, float | None]


def with_periods(nodes: Nodes, requested: Periods, reading: Reading) -> Nodes:
    """Set the attribute `period` of each variable that is an angle.

    `requested` maps names or paths of variables to the periods that the user gave.
    These override the periods that the file declares.
    """
    unused_labels, angles = set(requested), []
    arrays = (array for run in nodes.values() for array in run.variables.values())
    if not requested and not any("period" in array.attrs for array in arrays):
        return nodes
    nodes = {path: run.copy() for path, run in nodes.items()}
    for path, run in nodes.items():
        for name, variable in run.data_vars.variables.items():
            declared_period = variable.attrs.pop("period", None)
            period = (
                declared_period
                if is_period(declared_period) and not reading.literal
                else None
            )
            # The command `convert` sets this attribute where the user gave the period.
            # The analysis looks for that mark in the encoding.
            if variable.attrs.pop(GIVEN_PERIOD, None):
                variable.encoding[GIVEN_PERIOD] = period
            for label in (EVERY, str(name), Key(path, name).path):
                if label in requested:
                    unused_labels.discard(label)
                    period = variable.encoding[GIVEN_PERIOD] = checked(requested[label])
            if period is not None:
                variable.attrs["period"] = float(period)
                angles.append(f"{name} ({period:.6g})")
    if unused_labels:
        raise ValueError(
            f"{option('period')} names {min(unused_labels)!r}, which is not there"
        )
    if angles:
        reading.note(f"periodic: {listed(angles)}")
    return nodes


def number_with_pi(text: str) -> float:
    """Parse a number, or a product or quotient with π such as -pi, 2pi or pi/2."""
    if "pi" not in text.lower():
        return float(text)
    product = re.sub(r"(?<=[\d.])pi", "*pi", text.lower()).replace("pi", repr(math.pi))
    first, *rest = re.split(r"([*/])", product)
    number = float(first)
    for operator, factor in zip(rest[::2], map(float, rest[1::2]), strict=True):
        number = number * factor if operator == "*" else number / factor
    return number
