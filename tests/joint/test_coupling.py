"""A seeded part of `benchmarks.joint`, held to its targets within the noise."""

import numpy as np
import pytest

from benchmarks import joint

pytestmark = pytest.mark.filterwarnings("ignore::xautocorr.AutocorrWarning")


def test_the_targets_of_the_benchmark():
    mixtures = [joint.SETS["held-out"][k] for k in (1, 2, 7)]
    cases = [joint.measure(mixture, 15_000, 20, {}) for mixture in mixtures]
    ratio = np.exp(np.mean(np.log([case.joint / case.plain for case in cases])))
    # The logarithm of one RMS error of n runs has the standard error 1/√(2n).
    assert ratio <= joint.MAX_COUPLED * np.exp(2 / np.sqrt(20 * len(cases)))
    assert max(case.silent for case in cases) <= joint.MAX_SILENT
    assert all(case.joint < case.plain for case in cases)
    assert max(case.uncoupled for case in cases) <= joint.MAX_UNCOUPLED
    assert np.mean([case.covered for case in cases]) >= 0.9


def test_a_faster_mode_in_common_is_no_coupling():
    case = joint.measure(joint.impure(40, 4, 0.3), 30_000, 10, {})
    assert case.uncoupled <= joint.MAX_UNCOUPLED
