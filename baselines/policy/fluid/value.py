"""A smooth approximation of the fluid value function J, made from the solutions at some random states.

J is convex and homogeneous of degree 2, so √J is a maximum of linear functions, which we call its pieces. The solution
at one state gives the piece that touches √J there. We keep the pieces that add most, and smooth their maximum.
"""

import contextlib
import functools
from pathlib import Path

import numpy as np

from baselines.infrastructure.archive import read_archive, write_archive
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.jit import cache_folder
from crw_gym.network.arguments import frozen
from crw_gym.network.description import digest

METHOD = 1  # raise this when the function changes, to retire what is cached and the settings that were tuned for it
PIECES = 32
SQUARINGS = 6
POWER = 2**SQUARINGS  # the maximum is smoothed by the norm with this power
_STATES = 160
_LEAST_GAIN = 1e-7  # a piece that raises √J by less than this share, on average over the states, is not kept


@functools.lru_cache(maxsize=16)  # tuning builds a policy for each of its settings
def fluid_slopes(network: Network) -> Array:
    """The (pieces, m) matrix A for which J(y) is about the squared norm, with `POWER`, of the positive part of A @ y.

    It is kept in the user's cache folder.

    Raises:
        NotApplicable: If the network has no fluid model.
    """
    folder = cache_folder("fluid")
    path = folder and folder / f"{digest([METHOD, network.description])}.zip"
    if (slopes := _load(path, network.num_queues)) is None:
        slopes = _fit(network)
        with contextlib.suppress(OSError):  # a full disk must not lose the answer
            if path:
                write_archive(path, {"kind": "fluid"}, {"slopes": slopes})
    return frozen(slopes)


def _load(path: Path | None, m: int) -> Array | None:
    """The cached slopes, or None if they are missing or damaged."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        if path and (slopes := read_archive(path)[1]["slopes"]).shape[1:] == (m,) and 0 < len(slopes) <= PIECES:
            return slopes
    return None


def _fit(network: Network) -> Array:
    """Solve the fluid model from random states, choose among their pieces, and undo the mean bias of the smoothing."""
    from baselines.policy.fluid.model import fluid_model  # keeps scipy.optimize out of start-up

    model, m = fluid_model(network), network.num_queues
    # Most of the fluid is in a few queues, as in a running network. None is quite empty, where J has no gradient.
    states = np.random.default_rng(0).dirichlet(np.full(m, min(0.5, 5 / m)), _STATES) + 1e-3 / m
    values, gradients = map(np.array, zip(*map(model.solve, states), strict=True))
    states /= np.sqrt(values)[:, None]  # now √J is 1 at each state
    slopes = gradients / (gradients * states).sum(axis=1, keepdims=True)
    slopes = slopes[_best_pieces(states @ slopes.T)]
    return slopes / np.sqrt(np.mean([gradient(slopes, y) @ y / 2 for y in states]))  # ∇J(y) · y = 2 J(y)


def _best_pieces(heights: Array) -> list[int]:
    """Choose columns of the (states, pieces) heights one by one, each time the one that raises their maximum most."""
    chosen = [int(heights.mean(axis=0).argmax())]
    while len(chosen) < PIECES:
        gains = np.maximum(heights - heights[:, chosen].max(axis=1, keepdims=True), 0).mean(axis=0)
        if gains.max() < _LEAST_GAIN:
            break
        chosen.append(int(gains.argmax()))
    return chosen


def gradient(slopes: Array, y: Array) -> Array:
    """The (m,) gradient at y of the function that `fluid_slopes` describes."""
    heights = np.maximum(slopes @ y, 0)
    if not (highest := heights.max()):
        return np.zeros(len(y))
    ratios = heights / highest
    return 2 * highest * (ratios**POWER).sum() ** (2 / POWER - 1) * (ratios ** (POWER - 1) @ slopes)
