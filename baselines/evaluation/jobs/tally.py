"""Histograms of times, which are counted in whole slots.

Each time below 256 slots has a bin of its own. From there on, every doubling of the time is cut into 128 bins, so no
bin is wider than 0.8% of its times, and a run of any length needs only a few thousand.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, signed

_BITS = 7  # a doubling has 2**_BITS bins


class Tally(NamedTuple):
    """One replication's h histograms. With a first axis more, it holds those of several."""

    counts: Array  # (bins, h) the jobs whose time has ended. The bins come first, as the later ones are seldom touched.
    excess: Array  # (h,) the sum of those times beyond the lower edges of their bins, which makes means exact
    lost: Array  # (h,) the jobs that were lost before it ended
    unfinished: Array  # (h,) and those that were still there when the run ended
    ages: Array  # (h,) the sum of their times until then


def num_bins(longest: int) -> int:
    """The number of bins that hold all times up to `longest`."""
    return (max(longest.bit_length() - _BITS, 1) + 1) << _BITS


def bin_edges(bins: int) -> Array:
    """The (bins + 1,) edges. Bin b has the times in range(edges[b], edges[b + 1])."""
    numbers = np.arange(bins + 1)
    shifts = np.maximum((numbers >> _BITS) - 1, 0)
    return (numbers - (shifts << _BITS)) << shifts


@inline
def count_time(tally: Tally, histogram: int, slots: int, weight: int) -> None:
    """Count a time once, or not at all if `weight` is 0."""
    place = slots
    if slots >= 2 << _BITS:
        shift = signed(np.float64(slots).view(np.int64) >> 52) - 1023 - _BITS  # a float's exponent is the logarithm
        place = (shift << _BITS) + (slots >> shift)
        tally.excess[Index(histogram)] += weight * (slots & ((1 << shift) - 1))
    tally.counts[Index(place), Index(histogram)] += weight
