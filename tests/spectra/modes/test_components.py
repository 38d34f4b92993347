"""The curves, the noise and the fit of a few modes, against matrices and scipy."""

import numpy as np
import pytest
from scipy import linalg, optimize

from benchmarks import processes, simulation
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.curves.observations import CONTROL, observe
from xautocorr.spectra.modes import components as c
from xautocorr.spectra.modes import growth, level_noise, refinement

LAGS = np.arange(512)


def model(kind, rate, quality=1.0, inertia=1.0):
    return np.array([[[0, np.log(rate), np.log(quality), inertia, kind]]])


def spring(rate, quality, inertia):
    """The solution of the equation of motion."""
    step = linalg.expm(np.array([[0, 1], [-(rate**2), -rate / quality]]))
    start = [1, (inertia - 1) * rate / (2 * quality)]
    return np.array([(np.linalg.matrix_power(step, lag) @ start)[0] for lag in LAGS])


def ar2(rate, quality):
    damping = rate / (2 * quality)
    response = np.exp(-damping * LAGS) * np.sin(
        np.sqrt(rate**2 - damping**2) * (LAGS + 1)
    )
    return np.correlate(response, response, "full")[len(LAGS) - 1 :] / (
        response @ response
    )


KNOWN = [
    (model(c.WHITE, 1), LAGS == 0),
    (model(c.DECAY, 0.2), np.exp(-0.2 * LAGS)),
    (model(c.ALTERNATING, 0.3), (-np.exp(-0.3)) ** LAGS),
    (model(c.SPRING, 0.3, 0.5005), spring(0.3, 0.5005, 1)),
    (model(c.OVERDAMPED, 0.9, 0.2), spring(0.9, 0.2, 1)),
    (model(c.WAVE, np.pi / 4, 3, -0.4), spring(np.pi / 4, 3, -0.4)),
    (model(c.STEPPED, 2.2, 5), ar2(2.2, 5)),
]


def difference(size, start=0):
    """The samples' weights in a difference of bins, whose square is the power."""
    signs = np.r_[np.ones(size), -np.ones(size), np.zeros(len(LAGS) - 2 * size)]
    return np.roll(signs, start) / np.sqrt(2 * size)


@pytest.mark.parametrize(("models", "rho"), KNOWN)
def test_curves(models, rho):
    matrix, sizes = linalg.toeplitz(rho * 1.0), [1, 2, 4, 8, 16]
    expected = [difference(size) @ matrix @ difference(size) for size in sizes]
    expected += [matrix[:37, :37].sum() / 37, 2 * rho.sum() - 1]
    curves = c.evaluate(models, np.array([[*sizes, 37.0]]), len(sizes))[0]
    np.testing.assert_allclose(curves[0, 0], expected, rtol=1e-9)


@pytest.mark.parametrize(("models", "rho"), KNOWN[3:])
def test_what_a_spectrum_reports_gives_the_correlation(models, rho):
    rate, quality = np.exp(models[0, 0, [c.RATE, c.QUALITY]])
    poles = mode_curves.oscillator_poles(
        rate / (2 * np.pi), quality, c.inertia(models).item()
    )
    np.testing.assert_allclose(
        sum(w * np.exp(z * LAGS) for w, z in poles), rho, atol=1e-10
    )


@pytest.mark.parametrize("paired", [0, 1])
@pytest.mark.parametrize(("models", "rho"), KNOWN[1::2])
def test_the_covariance_is_that_of_quadratic_forms(models, rho, paired):
    """On a ring of samples, where no chain ends."""
    n, forms, carried = len(LAGS), [], 0
    ring = linalg.circulant(rho[np.minimum(LAGS, n - LAGS)])
    for size in (1, 2, 4, 8):
        rows = np.array([difference(size, start) for start in range(0, n, size)])
        siblings, cousins = (x.T @ x / len(x) for x in (rows[::2], rows[1::2]))
        excess = paired * (siblings - cousins)
        forms.append((siblings - excess / 2 + carried) @ ring)
        carried = carried / 2 + CONTROL * excess
    expected = [[2 * n * np.sum(a * b.T) for a in forms] for b in forms]
    poles = c.evaluate(models, np.ones((1, 1)), 1)[1][:, 0]
    found = level_noise._gaussian_covariance(poles, np.full((1, 4), paired))
    np.testing.assert_allclose(found[0], expected, rtol=1e-7)


def test_the_minimum_and_its_covariance_are_scipys():
    process = processes.beside(processes.oscillator(11, 3, 0.5), 30, 0.4)
    curve = simulation.simulate(process, 2**16, 1, 0, {}).curve
    seen = observe(curve, TUNED)
    start = np.hstack([model(c.WAVE, 0.6, 2, 0.3), model(c.DECAY, 0.05)])
    target = growth.target_of(
        seen, curve.length, level_noise.model_whitening(seen, start)
    )

    def residuals(x):
        models = start.copy()
        models[0, 0, :4], models[0, 1, :2] = x[:4], x[4:]
        curves = c.evaluate(models, target.size, target.n_levels)[0]
        ratio = target.value[0] / curves[0, :, :-1].sum(0)
        return target.whitening[0] @ (
            np.sign(ratio - 1) * np.sqrt(2 * (ratio - 1 - np.log(ratio)))
        )

    theirs = optimize.least_squares(residuals, np.r_[start[0, 0, :4], start[0, 1, :2]])
    ours = refinement.refine(start, target)
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)))
    assert ours.deviance[0] == pytest.approx(2 * theirs.cost, abs=0.02)
    assert (abs(ours.models[0, :, :4].ravel()[:6] - theirs.x) < 0.1 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(ours.covariance()[0]))[:6], errors, 0.03)
