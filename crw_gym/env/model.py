"""A network with its law, its cost and its action encoding: all of an environment that does not change as it runs.

Policies, evaluation and the solver work from a `Model` too, so they need no running environment. In shapes, m is the
number of queues and l the number of activities.
"""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

import crw_gym
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.parts import MaxWeightSolver, make_weight_solver
from crw_gym.env.actions import Actions, IndexActions, ScoreActions
from crw_gym.env.encoding import Encoding
from crw_gym.jit import Sparse, inline, kernel, pack, scratch, with_own_scratch
from crw_gym.law.modes import begin, state_from_observation
from crw_gym.law.state import CONTROL, LAWS, Law
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.description import Network, digest, under_law
from crw_gym.network.law_arrays import flatten
from crw_gym.network.starvation import explain

KEYWORDS = ("network", "load", "arrival_rates", "arrivals", "costs", "cost_function", "law", "actions")
NetworkLike = Network | str | os.PathLike[str] | Mapping[str, object]
_SHARED = ("both_spaces", "_depths")  # cached properties that are the same at every load above 0
CostFunction = str | Callable[[Array], float]


class Model:
    """Validates the keywords of `CRWEnv`, which documents them, and builds the kernels' arrays on demand.

    Attributes:
        network: The network, with the keywords applied.
        law_name: "buffered", "reflected" or "constrained".
        cost_function: "linear", "quadratic" or the user's function.
        coding: The `Encoding` of actions.
        encoding: The name of that encoding, which is never "auto".
    """

    catalogue_id: str | None = None  # the id that the network was made from, at whatever load

    def __init__(
        self,
        network: NetworkLike | None = None,
        *,
        load: float | None = None,
        arrival_rates: ArrayLike | None = None,
        arrivals: str | None = None,
        costs: ArrayLike | None = None,
        cost_function: CostFunction = "linear",
        law: str = "buffered",
        actions: str = "index",
        **others: object,
    ) -> None:
        if others:
            name = next(iter(others))
            # TorchRL tries out keywords, and recognises a refusal by Python's usual wording, so that comes last.
            advice = checks.unknown("keyword", name, [*KEYWORDS, "render_mode"])
            raise TypeError(f"{advice} (The environment got an unexpected keyword argument {name!r}.)")
        if load is not None and arrival_rates is not None:
            raise ValueError(f"Give load={load} or arrival_rates={show(arrival_rates)}, not both.")
        self.network = _find_network(network)
        self.catalogue_id = network if isinstance(network, str) and network in CATALOGUE else None
        given = {"arrival_rates": arrival_rates, "arrivals": arrivals, "costs": costs}
        if changes := {name: value for name, value in given.items() if value is not None}:
            self.network = self.network.replace(**changes)
        self.law_name = checks.one_of("law", law, LAWS)
        if self.law_name != "buffered" and self.network.is_held.any():
            raise ValueError(
                f"Under law={law!r} a server can run without a packet of its own, so a non-preemptive resource has "
                "nothing to keep. Use law='buffered', or make every resource preemptive."
            )
        self.network = under_law(self.network, self.law_name)
        self._network_as_given = self.network
        if load is not None:
            self.network = self.network.at_load(load)
        if not callable(cost_function):
            checks.one_of("cost_function", cost_function, ["linear", "quadratic"])
        self.cost_function = cost_function
        self.coding = Encoding(self.network, actions)
        self.encoding = self.coding.name

    def at_load(self, load: float) -> "Model":
        """The model that `load=load` would have given. It shares with this one what does not depend on rates."""
        given = self._network_as_given
        if load == 0 or self.load == 0:  # which arrivals exist decides much of the rest
            model = Model(given, load=load, cost_function=self.cost_function, law=self.law_name, actions=self.encoding)
        else:
            model, shared = object.__new__(Model), ("coding", "encoding", "law_name", "cost_function", *_SHARED)
            vars(model).update({name: vars(self)[name] for name in shared if name in vars(self)})
            model.network, model._network_as_given = given._at_load(load, given._with_rates), given
            model._arrays = flatten(model.network, self.law_name, like=self._arrays[0])
        model.catalogue_id = self.catalogue_id
        return model

    @cached_property
    def dynamics(self) -> str:
        """A digest of the network and the law. Models with the same one give a state the same future."""
        return digest([self.network.description, self.law_name])

    @cached_property
    def both_spaces(self) -> tuple[spaces.Box, spaces.Space]:
        """The observation space and the action space, for comparisons. An environment needs new ones to sample from."""
        return self.observation_space(), self.action_space()

    def warn_if_unstable(self) -> None:
        """Warn if no policy is stable, or if an activity can never run."""
        network, overload = self.network, ""
        if network.overloaded:
            try:
                overload = f"The load is {network.quick_load:g}. At 1 or more, no policy keeps the queues stable."
            except ValueError as error:
                overload = str(error)
        unmentioned = {j: reason for j, reason in network.starved.items() if reason not in overload}
        if message := f"{overload} {explain(network, unmentioned)}".strip():
            warnings.warn(message, stacklevel=3)

    @property
    def load(self) -> float:
        """The network's load: infinite if some arrivals can never leave, and NaN if it takes long to compute."""
        try:
            return self.network.quick_load
        except ValueError:
            return math.inf

    @cached_property
    def _arrays(self) -> tuple[Law, int]:
        """The law's arrays, and the size of a state."""
        return flatten(self.network, self.law_name)

    @cached_property
    def _weight_solver(self) -> MaxWeightSolver:
        network, listed = self.network, self.coding.listed is not None
        return make_weight_solver(network.sparse_C, network.servers, network.most_servers, self._arrays[0], listed)

    @cached_property
    def mean_B(self) -> Sparse:
        """The (m, l) mean change of the queue lengths in a slot, per running server of each activity."""
        return Sparse.of(self.network.mean_B, np.float64)

    def law(self) -> Law:
        """The law's arrays, with scratch space of their own."""
        return with_own_scratch(self._arrays[0])

    def weight_solver(self) -> MaxWeightSolver:
        """The solver for the admissible control of maximum weight, with scratch space of its own."""
        return with_own_scratch(self._weight_solver)

    @property
    def state_size(self) -> int:
        """The length of a state vector. The queue lengths come first, and `crw_gym.law.state` says what follows."""
        return self._arrays[1]

    @cached_property
    def num_held(self) -> int:
        """The number of activities that hold their servers. Each has an entry in a state and in an observation."""
        return int(self.network.is_held.sum())

    @cached_property
    def observation_size(self) -> int:
        network = self.network
        return network.num_queues + sum(mode.observed for mode in network.modes) + self.num_held

    def first_states(self, keys: ArrayLike, lengths: ArrayLike | None = None) -> Array:
        """The (n, state size) first states of the episodes with these n random keys.

        The queues have the given `lengths`, or else the network's `initial` ones. The keys decide the modes.
        """
        network, keys = self.network, np.array(keys, np.int64, ndmin=1)
        states = np.zeros((len(keys), self.state_size), np.int64)
        states[:, : network.num_queues] = network.initial if lengths is None else lengths
        if self.state_size > network.num_queues:
            self.check_capacity(states[:, : network.num_queues])
            _begin_episodes(pack(self._arrays[0]), keys, states)
        return states

    def check_capacity(self, lengths: Array) -> None:
        """Raise if any of the (m,) or (n, m) queue lengths exceeds its queue's capacity."""
        network = self.network
        if len(excess := np.argwhere(lengths > network.capacity)):
            *row, i = excess[0]
            raise ValueError(
                f"Queue {network.queue_names[i]!r} holds at most {network.capacity[i]:g}, but the length "
                f"{lengths[*row, i]:g} was given. Lower it, or raise the capacity."
            )

    def states_of(self, observations: ArrayLike) -> Array:
        """The (n, state size) states that give these (n, observation size) observations, with 0 for what is hidden.

        Raises:
            ValueError: If the environment could not have given one of the observations.
        """
        m, size, held = self.network.num_queues, self.observation_size, self.num_held
        rows = np.atleast_2d(checks.floats("The observation", observations))
        if size > m and (rows.ndim != 2 or rows.shape[1] != size):
            rest = {"observed modes": size - m - held, "numbers of held servers": held}
            listed = " and ".join(f"{count} {what}" for what, count in rest.items() if count)
            raise ValueError(
                f"The observation needs {m} queue lengths and then {listed}, shape ({size},), "
                f"got shape {np.shape(observations)}: {show(observations)}."
            )
        self.check_capacity(checks.states("The observation", rows[:, :m] if size > m else observations, m))
        states = np.zeros((len(rows), self.state_size), np.int64)
        if (bad := _states_from_observations(pack(self._arrays[0]), rows, states)) >= 0:
            counts = [len(mode.states) for mode in self.network.modes if mode.observed]
            parts = [f"the index of each observed mode's state, below {show(counts)}"] if counts else []
            parts += ["the held servers of each activity, which need their packets and servers"] if held else []
            raise ValueError(f"The observation {show(rows[bad])} must end with {', and then '.join(parts)}.")
        return states

    def modes_of(self, state: Array) -> Array:
        """The index of each mode's state, the hidden ones too."""
        first = extensions.modes.first if (extensions := self._arrays[0].extensions) else 0
        return state[first : first + len(self.network.modes)]

    def held_servers(self, states: Array) -> Array:
        """The (n, l) servers that each activity holds in these n states. They are 0 where it can be interrupted."""
        held = np.zeros((len(states), self.network.num_activities), np.int64)
        if extensions := self._arrays[0].extensions:
            activities = extensions.staffing.activities
            held[:, activities] = states[:, extensions.staffing.held_at[activities]]
        return held

    @property
    def controls(self) -> Array:
        return self.coding.controls

    @property
    def mask_size(self) -> int:
        return self.coding.mask_size

    def observation_space(self) -> spaces.Box:
        network = self.network
        states = [len(mode.states) - (mode.kind != "cycle") or 1 for mode in network.modes if mode.observed]
        held = network.most_servers[network.is_held]
        high = np.array([*np.clip(network.capacity, 1, 2.0**53), *states, *held], np.float32)
        return spaces.Box(np.zeros_like(high), high)

    def action_space(self) -> spaces.Space[Any]:
        return self.coding.space()

    def actions(self) -> Actions:
        """The encoding's arrays, with scratch space of their own."""
        if self.encoding == "index":
            size = self.network.num_activities
            return IndexActions(self.coding.table, scratch(size), scratch(size, CONTROL))
        if self.encoding == "resource":
            return with_own_scratch(self.coding.by_resource)
        return ScoreActions(self.weight_solver())

    def scores_for(self, states: Array, controls: Array) -> Array:
        """The (n, l) scores under which these (n, l) controls are the best in these n states, in a network with pools.

        A vertex of the set of admissible controls maximises the sum of the constraints that are tight at it, so that
        sum is the score. An activity that starts no server scores -1. The scores are scaled into [-1, 1] by a power of
        two, which adds no rounding error.
        """
        network, law = self.network, self._arrays[0]
        needs, rows = law.needs.matrix(len(law.left)).toarray(), states[:, : len(law.left)]
        limits = np.vstack([law.claims.matrix(len(law.left)).toarray(), network.C])
        tight = controls @ limits.T == np.hstack([rows, np.tile(network.servers, (len(rows), 1))])
        short = (needs * (controls[:, None] + 1) > rows[:, :, None]).any(axis=1) & (not law.relays)
        scores = tight @ limits + (short | (controls == network.most_servers))
        scores = np.where(controls > self.held_servers(states), np.maximum(scores, 1 / 64), -1)
        return scores / 2 ** np.ceil(np.log2(abs(scores).max(initial=1)))

    def depths(self) -> Array:
        """(m,) the most packets that one slot can take from each queue, or a bound if the controls are too many."""
        return self._depths.copy()

    @cached_property
    def _depths(self) -> Array:
        network = self.network
        most = network.most_servers[None] if self.coding.listed is None else self.controls
        return (network.takes.multiply(network.largest_batches).tocsr() @ most.T).max(axis=1)

    def cost_weights(self) -> Array:
        """Each queue's linear and quadratic cost coefficient, shape (m, 2). All are 0 under a user's cost function."""
        return np.outer(self.network.costs, [self.cost_function == "linear", self.cost_function == "quadratic"])

    def costs_of(self, states: Array) -> Array:
        """The holding cost of each of n states."""
        lengths = states[:, : self.network.num_queues]
        if callable(self.cost_function):
            return np.array([self.custom_cost(x) for x in lengths])
        return (lengths if self.cost_function == "linear" else lengths**2) @ self.network.costs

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

    def __getstate__(self) -> dict[str, object]:
        return {
            name: vars(self)[name]
            for name in ("network", "_network_as_given", "catalogue_id", "cost_function", "law_name", "encoding")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        network = under_law(state["network"], state["law_name"])
        vars(self).update(state, network=network, coding=Encoding(network, state["encoding"]))
        self._network_as_given = under_law(state.get("_network_as_given", network), self.law_name)

    def __deepcopy__(self, memo: object) -> "Model":
        return self


@inline
def queue_cost(weights: Array, i: int, length: int) -> float:
    """Queue i's share of the built-in costs."""
    return (weights[i, 0] + weights[i, 1] * length) * length


@kernel
def _begin_episodes(law: Law, keys: Array, states: Array) -> None:
    """Complete the (n, state size) `states`, which hold only queue lengths, for the episodes with the (n,) `keys`."""
    for row in range(len(states)):
        begin(law, law.extensions, states[row], keys[row])


@kernel
def _states_from_observations(law: Law, observations: Array, states: Array) -> int:
    """Fill the (n, state size) `states` from (n, observation size) observations. Returns an impossible row, or -1."""
    for row in range(len(states)):
        if not state_from_observation(law, law.extensions, observations[row], states[row]):
            return row
    return -1


def _find_network(network: object) -> Network:
    """The network that the keyword stands for: a `Network`, an id, the path of a file, or the content of a file."""
    if isinstance(network, Network):
        return network
    if isinstance(network, str) and network in CATALOGUE:
        return CATALOGUE[network].network
    if isinstance(network, str | os.PathLike):
        return crw_gym.load_network(network)
    if isinstance(network, Mapping):
        from crw_gym.network.files.reading import from_document  # keeps pydantic out of start-up

        return from_document(network)
    raise ValueError(f"network must be a crw_gym.Network or the path of a network file, got {show(network)}.")
