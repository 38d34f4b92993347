import numpy as np
import pytest

from benchmarks import processes, tuning
from tests.core.fit import plain_fit
from xautocorr.core.fit import averaging, candidates, shapes
from xautocorr.core.fit.constants import TUNED
from xautocorr.core.fit.observations import NOISE, observe

# Every constant differs, so that one which the compiled code ignores would show.
OTHER = type(TUNED)(*(1.1 * value for value in TUNED))


@pytest.mark.parametrize(
    ("process", "n_replicas", "constants"),
    [
        (processes.ar1(-0.6), 1, TUNED),
        (processes.decays("", [1, 30], [0.9, 0.1]), 1, TUNED),
        (processes.exponential(0.8), 1, OTHER),
        (processes.ar2(9, 5), 4, OTHER),
    ],
)
def test_the_compiled_fit_is_the_plain_one(process, n_replicas, constants):
    rng = np.random.default_rng(0)
    chains = [process.draw(rng, 1024 // n_replicas) for _ in range(n_replicas)]
    curve = tuning.curve_of(np.array([chains]))
    seen, n_levels = observe(curve, constants), curve.pairs.shape[1]
    table = shapes.table(n_levels + 1, n_levels, seen.lengths)
    models = candidates.up_to(n_levels, constants)
    sizes = curve.n_samples, curve.length
    compiled = averaging.average(seen, table, models, *sizes, constants)

    present = np.isfinite(seen.rows[0, :, NOISE])
    rows, is_level = seen.rows[0, present], seen.column[0, present] < n_levels
    fits = plain_fit.fit_all(rows, is_level, *np.ravel(sizes), constants)
    plain = plain_fit.average(fits, constants)
    np.testing.assert_allclose(np.ravel(compiled), plain, rtol=2e-3)


def test_tuning_mends_a_spoilt_constant():
    cases = [tuning.simulate(processes.ar1(0.8), 2000, 40, 0, {})]
    spoilt = TUNED._replace(own_error=0.1, distance=0.1, distance_per_root=0.1)
    mended = tuning.search(cases, spoilt, ["own_error"], tuning.error_bar_loss, 3)
    assert mended.own_error > 0.15
    assert mended._replace(own_error=0.1) == spoilt
