import numpy as np
import pytest
from scipy import optimize

from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.traced.nnls import nnls


def gaussian(rows, columns):
    return lambda rng: rng.standard_normal((200, rows, columns))


def decays(rng):
    """The fit's own kind, with a condition number beyond 10^8."""
    basis = mode_curves.power(
        2.0 ** np.arange(20)[:, None], mode_curves.timescales(2**20)
    )
    return basis * 10 ** rng.uniform(-3, 3, (200, 20, 1))


def repeated(rng):
    matrix = np.repeat(rng.standard_normal((200, 10, 6)), 3, axis=2)
    matrix[..., 1::3] *= 1 + 1e-9 * rng.standard_normal((200, 10, 6))
    matrix[..., 0] = 0
    return matrix


def hilbert(rng):
    k = np.arange(12)
    return np.tile(1 / (1 + k + k[:, None]), (200, 1, 1))


@pytest.mark.parametrize("noise", [1e-6, 0.3])
@pytest.mark.parametrize(
    "draw",
    [gaussian(20, 8), gaussian(8, 40), gaussian(1, 1), decays, repeated, hilbert],
)
def test_it_reaches_the_residual_of_scipy(draw, noise):
    rng = np.random.default_rng(0)
    matrices = draw(rng)
    truth = rng.exponential(size=matrices.shape[::2]) ** 4
    targets = np.einsum("prc,pc->pr", matrices, truth)
    targets *= 1 + noise * rng.standard_normal(targets.shape)
    solutions = nnls(matrices, targets)
    assert (solutions >= 0).all()
    for matrix, target, x in zip(matrices, targets, solutions, strict=True):
        best = optimize.nnls(matrix, target, maxiter=10_000)[0]
        ours, theirs = (np.linalg.norm(matrix @ y - target) for y in (x, best))
        assert ours <= theirs * (1 + 1e-8) + 1e-11 * np.linalg.norm(target)


def test_a_target_that_no_column_approaches_gets_zeros():
    assert not nnls(np.ones((1, 3, 2)), -np.ones((1, 3))).any()
