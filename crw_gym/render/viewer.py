"""The render modes. Matplotlib is loaded only when a picture is asked for."""

import warnings
from typing import Any

import numpy as np

from crw_gym import checks
from crw_gym.checks import Array, Matrix
from crw_gym.network.description import Network

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Viewer:
    """Shows a network's graph, its backlogs and the activities that ran last."""

    def __init__(self, network: Network, mode: str | None) -> None:
        if mode is not None:
            checks.one_of("render_mode", mode, METADATA["render_modes"])
        self.network, self.mode = network, mode
        self._picture: Any = None

    def render(self, x: Array, u: Array, slot: int) -> Any:
        if self.mode is None:
            warnings.warn("render() needs a mode: gym.make(..., render_mode='rgb_array').", stacklevel=3)
            return None
        u = u * (slot > 0)  # nothing has run yet in a new episode
        if self.mode == "ansi":
            return _as_text(self.network, x, u, slot)
        if self._picture is None:
            from crw_gym.render.picture import Picture

            self._picture = Picture(self.network, window=self.mode == "human")
        self._picture.update(x, u, slot)
        return self._picture.pixels() if self.mode == "rgb_array" else self._picture.show(1 / METADATA["render_fps"])

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_picture": None}


def routes(network: Network) -> list[str]:
    """Each activity as "queues -> queues"."""
    texts = []
    takes, gives = network.takes, network.sparse_B.maximum(0)
    for j in range(network.num_activities):
        targets = _packets(network, gives, j)
        if shares := network.routing.get(j):
            names = ["exit" if i is None else network.queue_names[i] for i in shares]
            targets.append(" or ".join(f"{name} ({p:g})" for name, p in zip(names, shares.values(), strict=True)))
        texts.append(f"{' + '.join(_packets(network, takes, j)) or 'outside'} -> {' + '.join(targets) or 'exit'}")
    return texts


def _packets(network: Network, amounts: Matrix, j: int) -> list[str]:
    span = slice(amounts.indptr[j], amounts.indptr[j + 1])
    pairs = zip(amounts.indices[span], amounts.data[span], strict=True)
    return [f"{count} {network.queue_names[i]}".removeprefix("1 ") for i, count in pairs if count]


def _as_text(network: Network, x: Array, u: Array, slot: int) -> str:
    width = max(map(len, network.queue_names + network.activity_names))
    lines = [f"slot {slot}, backlog {np.sum(x)}"]
    for name, length in zip(network.queue_names, x.tolist(), strict=True):
        lines.append(f"  {name:<{width}} {length:>5} {'#' * min(length, 50)}".rstrip())
    for name, route, running in zip(network.activity_names, routes(network), u, strict=True):
        lines.append(f"{'*' if running else ' '} {name:<{width}} {route}")
    return "\n".join(lines) + "\n"
