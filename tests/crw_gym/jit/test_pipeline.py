"""Our shorter way through Numba's compiler computes what NumPy does."""

import numpy as np
import pytest

from crw_gym.jit import Index, kernel


def mix(grid, flags, i, j):
    """Reads and writes by negative, unsigned and constant indices, with a conversion at each store."""
    grid[i, j] += grid[-1, Index(1)] // 3 - 2.75
    grid[j][i] = grid[0, -2] % 4 + flags[i] ** 2 if flags[j] else grid[1:, 0][i]
    flags[i] = grid[i, j] > j
    return grid[i, j] / 2, flags[-1]


mix.__module__ = "crw_gym.example"  # only our own functions take the shorter way
compiled = kernel(mix)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("i", "j"), [(0, 2), (-1, 0), (1, -3), (-2, -1)])
def test_indices_and_arithmetic_agree_with_numpy(i, j, order):
    ours, theirs = (
        (np.array([[5, -7, 9], [-2, 4, 8], [3, -11, 6]], np.int32, order=order), np.array([True, False, True]))
        for _ in range(2)
    )
    assert compiled(*ours, i, j) == mix(*theirs, i, j)
    assert all(map(np.array_equal, ours, theirs))
