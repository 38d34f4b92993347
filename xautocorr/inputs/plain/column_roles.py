"""How the columns of a table show that they hold steps, chains, weights or a sign.

Tables in files and DataFrames share these names and tests.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats

# These are the names of a column that counts the steps, with the likeliest first.
STEP_NAMES = [
    "step",
    "steps",
    "timestep",
    "sweep",
    "iteration",
    "iter",
    "draw",
    "cycle",
    "frame",
    "block",
    "sample",
    "configuration",
    "config",
    "conf",
    "cfg",
    "index",
    "time",
    "t",
]
# This matches the name of a column that says which chain a row belongs to.
CHAIN_COLUMN = re.compile(
    r"\.?(chain|replica|replicate|walker|rank)[_. ]*(id|index|no|number)?",
    re.IGNORECASE,
)
# These patterns match the lower-case names of columns that hold weights, their
# logarithms, or a bias potential from which weights follow.
_WEIGHT_PATTERNS = {
    "weights": r"(block|sample|importance)?[_. ]?(weights?|wt|mult(iplicity)?)",
    "logarithms of weights": r"[_.]?(log|ln)[_. ]?(w|wt|weights?)",
    "a bias": r".*\.rbias|(opes|metad|pbmetad)\w*\.bias",
}
# This finds "sign", "phase" and their variants in the name or the path of a column.
SIGN_WORD = re.compile(
    r"(?<![a-z])(avg?|mean)?(sign|sgn|phase)s?(?![a-z])|Sign(?![a-z])|SIGN|Phase"
)


def weighting_named(name: object) -> str | None:
    """Return "weights", "logarithms of weights" or "a bias" if a name suggests that."""
    heading = name_and_units(str(name))[0]
    return next(
        (k for k, x in _WEIGHT_PATTERNS.items() if re.fullmatch(x, heading)), None
    )


def could_be_sign(name: str, values: NDArray[Any]) -> bool:
    """Return whether a column that is named like a sign has |value| ≤ 1 throughout."""
    # A "phase" that is never negative is a fraction, such as `phase_fraction`.
    is_fraction = (
        "phase" in name.lower() and np.isrealobj(values) and (values >= 0).all()
    )
    return not is_fraction and bool((abs(values) < 1.001).all())


def name_and_units(name: str) -> tuple[str, str | None]:
    """Split a heading such as "Time (ps)" into its lower-case name and its units."""
    # East Asian keyboards type wide brackets.
    name = name.replace("（", "(").replace("）", ")")
    opening_bracket = re.search(r"[(\[]", name)
    if opening_bracket and name.endswith((")", "]")):
        return name[: opening_bracket.start()].rstrip().lower(), name[
            opening_bracket.end() : -1
        ]
    return name.rstrip().lower(), None


def clock_attrs(name: str) -> dict[str, str]:
    """Return the attributes that record which column the step labels came from."""
    attrs = {"long_name": name, "units": name_and_units(name)[1]}
    return {key: text for key, text in attrs.items() if text}


def is_even(differences: Floats) -> bool:
    """Return whether a column is evenly spaced, given the differences of its rows.

    Over 90% of the differences must be positive, and over 90% within 2% of their
    median.
    """
    if (differences > 0).mean() <= 0.9:
        return False
    return bool(
        np.isclose(differences, np.median(differences), rtol=0.02, atol=0).mean() > 0.9
    )
