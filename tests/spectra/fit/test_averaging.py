import numpy as np
import pytest

from benchmarks import processes, simulation, tuning
from tests.spectra.fit import plain_fit
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.observations import NOISE, observe
from xautocorr.spectra.fit import averaging, shapes, trials

# Every constant differs, so that one which the compiled code ignores would show.
OTHER = type(TUNED)(*(1.1 * value for value in TUNED))


@pytest.mark.parametrize(
    ("process", "constants"),
    [
        (processes.modes("", [-0.6, 0.9], [0.9, 0.1]), TUNED),
        (processes.pooled(processes.exponential(0.7), 4), OTHER),
    ],
)
def test_the_compiled_fit_is_the_plain_one(process, constants):
    curve = simulation.simulate(process, 512, 1, 0, {}).curve
    seen = observe(curve, constants)
    tried = trials.run(curve, seen, constants)
    compiled = averaging.average(tried, curve.n_samples, constants)

    present = np.isfinite(seen.rows[0, :, NOISE])
    rows, is_level = (
        seen.rows[0, present],
        seen.column[0, present] < len(curve.pairs[0]),
    )
    fits = plain_fit.fit_all(rows, is_level, *curve.n_samples, *curve.length, constants)
    plain = plain_fit.average(fits, constants)
    np.testing.assert_allclose(np.ravel(compiled[:4]), plain, rtol=2e-3)


def test_trials_do_not_depend_on_the_size_of_the_buffer(monkeypatch):
    curve = simulation.simulate(processes.ar1(0.8), 2000, 30, 0, {}).curve
    roomy = trials.run(curve, observe(curve, TUNED), TUNED)
    monkeypatch.setattr(trials, "_TRIALS_PER_SERIES", 1)
    np.testing.assert_array_equal(
        trials.run(curve, observe(curve, TUNED), TUNED), roomy
    )


def test_the_power_law_has_its_tau_int():
    node = (4 - shapes.FIRST_OCTAVE) * shapes.NODES_PER_OCTAVE
    tau_int = shapes.table(6, 3, np.zeros(0))[shapes.Shape.POWER_LAW, node, -1, 0]
    assert tau_int == pytest.approx(processes.power_law(4).tau_int, rel=2e-3)


def test_tuning_mends_spoilt_constants():
    process = processes.ar1(0.8)
    study = tuning.prepare(
        [(process, simulation.simulate(process, 4000, 100, 0, {}))], TUNED
    )
    spoilt = TUNED._replace(distance_above=10.0)
    mended = tuning.search(study, spoilt, ["distance_above"], tuning.interval_loss, 10)
    assert mended.distance_above < spoilt.distance_above / 2
    assert mended._replace(distance_above=10.0) == spoilt
