import numpy as np
import pytest
import xarray as xr
from scipy import linalg

from xautocorr import Status, apply, eigh, external


def matrix(values, error=1e-3, name="a"):
    dims = ["t", "i", "j"][-np.ndim(values) :]
    return external(xr.DataArray(np.array(values, float), dims=dims), error, name)


A = matrix([[1, 0.3, 0.1], [0.3, 2, -0.4], [0.1, -0.4, 4]])
B = matrix([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]], name="b")
TWIST = 1j * matrix([[0, 0.2, 0], [-0.2, 0, 0.1], [0, -0.1, 0]], name="c")


@pytest.mark.parametrize(
    ("a", "b"), [(A, None), (A, B), (A, A + B), (A + TWIST, B - TWIST)]
)
def test_it_is_scipys_with_its_slopes(a, b):
    def solved(a, b):
        a, b = (
            None if x is None else (x.values + x.values.conj().T) / 2 for x in (a, b)
        )
        values, vectors = linalg.eigh(a, b)
        return xr.Dataset(
            {
                "values": ("eigen", values),
                "products": (("i", "eigen"), vectors * vectors[0].conj()),
            }
        )

    found, expected = eigh(a, b), apply(solved, a, b)
    products = found.eigenvector * found.eigenvector[0].conj()
    for ours, theirs in [
        (found.eigenvalue, expected["values"]),
        (products, expected.products),
    ]:
        assert not ours.autocorr.summary().status.any()
        difference = (ours - theirs).autocorr.summary()
        assert (abs(difference.value) + difference.std_error).max() < 1e-7


def test_near_degenerate_eigenvalues_are_flagged_and_the_others_are_not():
    found = eigh(matrix(np.diag([1, 1.002, 2])))
    flags = found.eigenvalue.autocorr.summary().status
    np.testing.assert_array_equal(flags & Status.UNDETERMINED > 0, [1, 1, 0])
    assert flags[2] == 0
    assert (
        found.eigenvector[:, 0].autocorr.summary().status & Status.UNDETERMINED
    ).all()
    assert (eigh(B, B).eigenvalue.autocorr.summary().status & Status.UNDETERMINED).all()


def test_a_b_that_is_not_positive_definite():
    b = matrix([np.eye(3), np.diag([1, 1, -1]), np.full((3, 3), np.nan)], name="b")
    status = eigh(A, b, ("i", "j")).eigenvalue.autocorr.summary().status
    np.testing.assert_array_equal(
        status[:, 0], [0, Status.UNDETERMINED, Status.NO_DATA]
    )
    with pytest.raises(ValueError, match="not positive definite"):
        eigh(A, b[1])


def test_operators_of_very_different_sizes():
    size = xr.DataArray([1, 1e-8, 1e9], dims="i")
    size = size * size.rename(i="j")
    found, expected = eigh(A * size, B * size), eigh(A, B)
    xr.testing.assert_allclose(
        *(x.eigenvalue.autocorr.summary() for x in (found, expected))
    )


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="square matrix"):
        eigh(A[:2])
    with pytest.raises(ValueError, match="one order"):
        eigh(A.assign_coords(i=[0, 1, 2], j=[1, 0, 2]))
    with pytest.raises(TypeError, match="of estimates"):
        eigh(xr.DataArray(np.eye(2)))


def test_the_noise_does_not_flip_a_vector_of_two_symmetric_operators():
    noise = 1e-3 * np.random.default_rng(0).normal(size=(20, 2, 2))
    found = eigh(matrix(np.array([[2, 1], [1, 2]]) + noise), dims=("i", "j"))
    plateau = found.eigenvector.isel(eigen=0).mean("t").autocorr.summary()
    np.testing.assert_allclose(plateau.value, [0.5**0.5, -(0.5**0.5)], atol=1e-3)
    np.testing.assert_array_equal(plateau.status, 0)
