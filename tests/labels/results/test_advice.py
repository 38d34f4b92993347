from xautocorr import Status
from xautocorr.labels.results.advice import advice


def test_tau_int_is_recommended_only_for_a_poor_fit_alone():
    statuses = [Status(bits) for bits in range(2 * max(Status))]
    recommended = {
        status
        for status in statuses
        for flag in status
        if "tau_int" in advice(flag, status, bridged=False)
    }
    assert recommended == {Status.POOR_FIT}
