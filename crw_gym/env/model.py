"""A network with its law, its cost and its action encoding: all that an environment is, apart from state."""

import math
import os
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

import crw_gym
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import Chooser, make_chooser
from crw_gym.controls.table import MAX_CONTROLS, Table, as_matrix, list_controls
from crw_gym.env.actions import ENCODINGS, Actions, IndexActions, ResourceActions, ScoreActions
from crw_gym.jit import Sparse, inline, scratch, with_own_scratch
from crw_gym.law.slot import LAWS, Law
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.description import Network
from crw_gym.network.flat import flatten

KEYWORDS = ("network", "load", "arrival_rates", "arrivals", "costs", "cost_function", "law", "actions")


class Model:
    """Validates an environment's keywords, and builds the flat arrays on demand."""

    def __init__(
        self,
        network: Network | str | os.PathLike[str] | None = None,
        *,
        load: float | None = None,
        arrival_rates: ArrayLike | None = None,
        arrivals: str | None = None,
        costs: ArrayLike | None = None,
        cost_function: str | Callable[[Array], float] = "linear",
        law: str = "buffered",
        actions: str = "index",
        **others: Any,
    ) -> None:
        for name in others:
            # Python's own words come last: TorchRL probes with keywords, and knows a refusal by them.
            advice = checks.unknown("keyword", name, [*KEYWORDS, "render_mode"])
            raise TypeError(f"{advice} (The environment got an unexpected keyword argument {name!r}.)")
        if load is not None and arrival_rates is not None:
            raise ValueError(f"Give load={load} or arrival_rates={show(arrival_rates)}, not both.")
        self.network = _find_network(network)
        given = {"arrival_rates": arrival_rates, "arrivals": arrivals, "costs": costs}
        if changes := {name: value for name, value in given.items() if value is not None}:
            self.network = self.network.replace(**changes)
        if load is not None:
            self.network = self.network.at_load(load)
        if not callable(cost_function):
            checks.one_of("cost_function", cost_function, ["linear", "quadratic"])
        self.cost_function = cost_function
        self.law_name = checks.one_of("law", law, LAWS)
        self.encoding = checks.one_of("actions", actions, [*ENCODINGS, "auto"])
        if actions == "auto":
            self.encoding = "index" if self.listable else self._large_encoding
        self.action_space()  # refuses an encoding that does not fit

    def warn_if_overloaded(self) -> None:
        try:
            load = self.network.quick_load
        except ValueError as error:
            warnings.warn(str(error), stacklevel=3)
        else:
            if load >= 1:
                warnings.warn(f"The load is {load:g}. At 1 or more, no policy keeps the queues stable.", stacklevel=3)

    @property
    def load(self) -> float:
        """The network's load: infinite if some arrivals can never leave, and NaN if it takes long to compute."""
        try:
            return self.network.quick_load
        except ValueError:
            return math.inf

    @cached_property
    def _law(self) -> Law:
        return flatten(self.network, self.law_name)

    @cached_property
    def _chooser(self) -> Chooser:
        return make_chooser(self.network.sparse_C, self._law, self.listable)

    @cached_property
    def _listed(self) -> Table | None:
        return list_controls(self.network.sparse_C, range(self.network.num_activities), MAX_CONTROLS)

    @cached_property
    def mean_B(self) -> Sparse:
        return Sparse.of(self.network.mean_B, np.float64)

    def law(self) -> Law:
        """The law's arrays, with scratch space of their own."""
        return with_own_scratch(self._law)

    def chooser(self) -> Chooser:
        """The control set in parts, with scratch space of its own."""
        return with_own_scratch(self._chooser)

    @property
    def listable(self) -> bool:
        return self._listed is not None

    @property
    def table(self) -> Table:
        if self._listed is None:
            raise ValueError(
                f"This network has more than {MAX_CONTROLS:,} controls, too many to list for actions='index'. "
                f"Use actions={self._large_encoding!r}."
            )
        return self._listed

    @cached_property
    def controls(self) -> Array:
        """(controls, l) int8, read-only."""
        matrix = as_matrix(self.table, self.network.num_activities)
        matrix.flags.writeable = False
        return matrix

    @property
    def _large_encoding(self) -> str:
        return "resource" if (self.network.sparse_C.sum(axis=0) == 1).all() else "scores"

    @cached_property
    def _choices(self) -> Sparse:
        network = self.network
        for j in np.flatnonzero(network.sparse_C.sum(axis=0) != 1):
            names = [network.resource_names[r] for r in network.sparse_C[:, [j]].indices]
            reason = f"the rows {show(names)} overlap in it" if names else "no row holds it"
            raise ValueError(
                f"actions='resource' needs each activity in exactly one row of C. {network.activity_names[j]!r} "
                f"is not: {reason}. Use actions='index' or 'scores'."
            )
        return Sparse.of(network.sparse_C.T)

    def observation_space(self) -> spaces.Box:
        return spaces.Box(0, 2.0**53, (self.network.num_queues,), np.float32)

    def action_space(self) -> spaces.Space[Any]:
        if self.encoding == "index":
            return spaces.Discrete(len(self.table.parent))
        if self.encoding == "resource":
            return spaces.MultiDiscrete(np.diff(self._choices.start).astype(np.int64) + 1)
        return spaces.Box(-1, 1, (self.network.num_activities,), np.float32)

    @property
    def mask_size(self) -> int:
        if self.encoding == "index":
            return len(self.table.parent)
        return sum(self.network.sparse_C.shape) if self.encoding == "resource" else 0

    def actions(self) -> Actions:
        """The encoding's arrays, with scratch space of their own."""
        if self.encoding == "index":
            return IndexActions(self.table, scratch(self.network.num_activities, np.int8))
        return ResourceActions(self._choices) if self.encoding == "resource" else ScoreActions(self.chooser())

    def encode(self, controls: Array) -> Array:
        """The actions that run these (n, l) admissible controls."""
        if self.encoding == "index":
            return np.searchsorted(self._sort_keys, _as_bytes(controls))
        if self.encoding == "scores":
            return controls.astype(np.float32) * 2 - 1
        start, activity, _ = self._choices
        resource = np.repeat(np.arange(len(start) - 1), np.diff(start))
        rows, k = np.nonzero(controls[:, activity])
        actions = np.zeros((len(controls), len(start) - 1), np.int64)
        actions[rows, resource[k]] = k - start[resource[k]] + 1
        return actions

    @cached_property
    def _sort_keys(self) -> Array:
        return _as_bytes(self.controls)

    def depths(self) -> Array:
        """(m,): the most packets that one slot can take from each queue."""
        network = self.network
        return (network.takes.multiply(network.largest_batches).tocsr() @ self.controls.T).max(axis=1)

    def cost_weights(self) -> Array:
        """(m, 2): each queue's linear and quadratic coefficient, for `cost`."""
        return np.outer(self.network.costs, [self.cost_function == "linear", self.cost_function == "quadratic"])

    def costs_of(self, states: Array) -> Array:
        """The cost of each of (n, m) states."""
        if callable(self.cost_function):
            return np.array([self.custom_cost(x) for x in states])
        return (states if self.cost_function == "linear" else states**2) @ self.network.costs

    def custom_cost(self, x: Array) -> float:
        """The user's cost of one state."""
        assert callable(self.cost_function)
        return checks.answer("cost_function", self.cost_function, x, 1).item()

    def keywords(self) -> dict[str, Any]:
        """The keywords for an equal model."""
        return {
            "network": self.network,
            "cost_function": self.cost_function,
            "law": self.law_name,
            "actions": self.encoding,
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("network", "cost_function", "law_name", "encoding")}

    def __deepcopy__(self, memo: Any) -> "Model":
        return self


@inline
def queue_cost(weights: Array, i: int, length: int) -> float:
    """Queue i's share of the built-in costs."""
    return (weights[i, 0] + weights[i, 1] * length) * length


def _as_bytes(controls: Array) -> Array:
    """Each control as a string that sorts like the integer whose bit j is u_j."""
    packed = np.ascontiguousarray(np.packbits(controls[:, ::-1], axis=1))
    return packed.view(f"S{packed.shape[1]}")[:, 0]


def _find_network(network: object) -> Network:
    if isinstance(network, Network):
        return network
    if isinstance(network, str) and network in CATALOGUE:
        return CATALOGUE[network].network
    if isinstance(network, str | os.PathLike):
        return crw_gym.load_network(network)
    if isinstance(network, dict):
        from crw_gym.network.files.reading import from_document  # keeps pydantic out of start-up

        return from_document(network)
    raise ValueError(f"network must be a crw_gym.Network or the path of a network file, got {show(network)}.")
