"""The render modes. Matplotlib is loaded only when a picture is asked for."""

import warnings
from collections.abc import Iterable
from typing import Any

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.network.description import Network
from crw_gym.render.text import as_text

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Viewer:
    """Shows a network's graph, its backlogs, its observed modes and the activities that ran last."""

    def __init__(self, network: Network, mode: str | None) -> None:
        if mode is not None:
            checks.one_of("render_mode", mode, METADATA["render_modes"])
        self.network, self.mode = network, mode
        self._picture: Any = None

    def render(self, x: Array, u: Array, slot: int, modes: Iterable[int] = ()) -> Any:
        """x (m,) are the lengths, u (l,) the servers on each activity, and `modes` the state of every mode."""
        if self.mode is None:
            warnings.warn("render() needs a mode: gym.make(..., render_mode='rgb_array').", stacklevel=3)
            return None
        u = u * (slot > 0)  # nothing has run yet in a new episode
        if self.mode == "ansi":
            return as_text(self.network, x, u, slot, modes)
        if self._picture is None:
            from crw_gym.render.picture import Picture

            self._picture = Picture(self.network, window=self.mode == "human")
        self._picture.update(x, u, slot, modes)
        return self._picture.pixels() if self.mode == "rgb_array" else self._picture.show(1 / METADATA["render_fps"])

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_picture": None}
