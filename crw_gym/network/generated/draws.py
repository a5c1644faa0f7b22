"""Random choices that are the same under every release of NumPy."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Draws:
    """Choices from the raw stream of PCG64. NumPy keeps that stream fixed, unlike the methods of a `Generator`."""

    def __init__(self, entropy: Sequence[int]) -> None:
        self._bits = np.random.PCG64(entropy)

    def integer(self, least: int, most: int) -> int:
        """A whole number from `least` to `most`, both included."""
        return least + int(self._bits.random_raw()) % (most - least + 1)

    def choice(self, options: Sequence[T]) -> T:
        """One of the options. An option that is listed twice is twice as likely."""
        return options[self.integer(0, len(options) - 1)]

    def shuffled(self, items: Sequence[T]) -> list[T]:
        """The items in a random order."""
        left = list(items)
        return [left.pop(self.integer(0, len(left) - 1)) for _ in items]
