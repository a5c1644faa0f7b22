"""Gymnasium's render modes for both environments. Matplotlib is loaded only when a picture is asked for."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.network.description import Network
from crw_gym.render.text import as_text

if TYPE_CHECKING:
    from crw_gym.render.picture import Picture

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Viewer:
    """Shows a network's graph, its backlogs, its observed modes and the activities that ran last."""

    def __init__(self, network: Network, mode: str | None) -> None:
        if mode is not None:
            checks.one_of("render_mode", mode, METADATA["render_modes"])
        self.network, self.mode = network, mode
        self._picture: Picture | None = None

    def render(self, x: Array, u: Array, slot: int, modes: Iterable[int] = ()) -> str | Array | None:
        """Render the (m,) queue lengths x, the (l,) control u that ran last, and the state of every mode.

        Returns text in the mode "ansi", a (height, width, 3) uint8 array in "rgb_array", and otherwise None.
        """
        if self.mode is None:
            warnings.warn("render() needs a mode: gym.make(..., render_mode='rgb_array').", stacklevel=3)
            return None
        u, modes = u * (slot > 0), list(modes)  # nothing has run yet in a new episode
        if self.mode == "ansi":
            return as_text(self.network, x, u, slot, modes)
        if self._picture is None:
            from crw_gym.render.picture import Picture

            self._picture = Picture(self.network, window=self.mode == "human")
        self._picture.update(x, u, slot, modes)
        if self.mode == "rgb_array":
            return self._picture.pixels()
        self._picture.show(1 / METADATA["render_fps"])
        return None

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_picture": None}
