"""The kernel loads four samples at once and checks no bounds.

Here the samples touch pages that cannot be read, as those of a mapped file may, so a
load beyond them ends the process.
"""

import ctypes
import itertools
import mmap
import sys

import numpy as np
import pytest

from xautocorr.log_binning.samples import states_of

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")


@pytest.fixture(scope="module")
def fenced():
    page, size = mmap.PAGESIZE, 2**25
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for fence in memory[:page], memory[-page:]:
        assert protect(fence.ctypes.data, page, 0) == 0
    return memory[page:-page]


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i4", "i2", "i1", "?", "c16"])
@pytest.mark.parametrize("steps", ["first", "last", "middle", "strided"])
def test_nothing_beside_the_samples_is_read(fenced, dtype, steps):
    rng = np.random.default_rng(0)
    widths, lengths = (1, 2, 3, 4, 5, 8, 9, 17, 136), (1, 7, 8, 9, 64, 263, 1031, 4352)
    for width, length, start in itertools.product(widths, lengths, (0, 5)):
        shape, view = {
            "first": ((length, width), np.transpose),
            "last": ((width, length), np.asarray),
            "middle": ((2, length, width), np.matrix_transpose),
            "strided": ((width, 3 * length - 2), lambda x: x[:, ::3]),
        }[steps]
        samples = rng.integers(-99, 99, shape).astype(dtype)
        expected = states_of(view(samples), start)
        for room in fenced[: samples.nbytes], fenced[-samples.nbytes :]:
            placed = room.view(dtype).reshape(shape)
            placed[...] = samples
            found = states_of(view(placed), start)
            np.testing.assert_allclose(found, expected, 1e-10, 1e-10)
