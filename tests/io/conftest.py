from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def photons():
    """One non-square capture in several forms, with empty pixels, and a check that a capture equals it."""
    rng = np.random.default_rng(0)
    cube = rng.poisson(0.04, (5, 7, 200)).astype(np.uint8)
    cube[2, 3] = cube[0, 0] = 0
    cube[4, 6, 199] = 3
    row, col, time = (index.repeat(cube[cube > 0]) for index in cube.nonzero())
    cells = np.empty((5, 7), object)
    for r, c in np.ndindex(5, 7):
        cells[r, c] = time[(row == r) & (col == c)]

    def check(capture):
        assert capture.shape == (5, 7)
        np.testing.assert_array_equal(capture.counts, cube.sum(2))
        np.testing.assert_array_equal(capture.ticks + capture.origin, time)

    order = rng.permutation(len(row))
    return SimpleNamespace(cube=cube, cells=cells, row=row[order], col=col[order], time=time[order], check=check)
