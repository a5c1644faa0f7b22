"""`CRWEnv`, the Gymnasium environment for one queueing network. It runs on an `Engine` with a single row."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy import int64
from numpy.typing import ArrayLike

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env import saved_state
from crw_gym.env.base import NetworkEnv
from crw_gym.env.engine import Engine
from crw_gym.env.model import CostFunction, Model, NetworkLike
from crw_gym.env.reset_options import read_options
from crw_gym.env.saved_state import EnvState
from crw_gym.law.distributions import draw_key
from crw_gym.render.viewer import METADATA, Viewer


class CRWEnv(NetworkEnv, gym.Env[Array, Any]):
    """A Controlled Random Walk queueing network, as a Markov decision process in discrete time.

    .. rubric:: Description

    A network has m queues and l activities. In each time slot the agent picks a control u, which says what activities
    run. Running activities may complete and move packets between queues, and new packets arrive: Q(t+1) = [Q(t) +
    B(t+1)u]⁺ + A(t+1). The random numbers of a slot depend on the seed alone and never on the actions, so policies that
    run from one seed are compared under common random numbers.

    .. rubric:: Action space

    - `actions="index"`: `Discrete`. Action k runs row k of `controls`, and action 0 idles.
    - `actions="resource"`: `MultiDiscrete`. Each resource has an entry, which is 0 to idle or k to run its k-th
      activity. A pool of servers has one entry per activity instead, which is the number of servers to give it.
    - `actions="scores"`: `Box(-1, 1, (l,))`. The admissible control with the highest total score runs.

    Every action is allowed, and activities that find too few packets stay idle. The mask of the admissible actions is
    in `info["action_mask"]` and `action_masks()`.

    .. rubric:: Observation space

    A `float32` vector with the m queue lengths, and then one entry for each observed mode. That entry is the index of
    the mode's state, plus for a cycle the fraction of that state that has passed. Last come the servers that each
    activity of a non-preemptive resource holds.

    .. rubric:: Rewards

    The reward is minus the holding cost of the new state, which is `costs · Q(t+1)` by default, and minus any charges
    for activities, waiting packets and lost packets.

    .. rubric:: Starting state

    The queues start at the network's `initial` lengths, which are 0 by default, or at the lengths x that are given with
    `reset(options={"initial_state": x})`.

    .. rubric:: Episode end

    An episode never terminates. `gym.make` truncates it after 10,000 slots.

    Arguments:
        network: A `Network`, the id of a catalogue network, the path of a network file, or a `dict` of what such a file
            holds.
        load: Scales all arrivals so that the network has this load. At 1 or more, no policy is stable.
        arrival_rates: Replaces the network's arrival rates, shape (m,). It cannot be combined with `load`.
        arrivals: Replaces the network's distribution of arrivals: "bernoulli" or "poisson".
        costs: Replaces the network's holding costs per packet and slot, shape (m,).
        cost_function: "linear" (Σ c_i x_i), "quadratic" (Σ c_i x_i²), or a function of the (m,) queue lengths.
        law: "buffered" lets an activity take only packets that were there at the start of the slot. "reflected" allows
            any control and cuts the lengths off at zero. "constrained" allows the controls that cannot make a length
            negative. Under the last two, a packet can pass several activities in one slot.
        actions: "index", "resource" or "scores", as above, or "auto" for the first of them that fits the network.
        render_mode: "ansi", "rgb_array", "human" or None.
        **unknown: Any other keyword is refused, with a suggestion of the one that may have been meant.

    Raises:
        TypeError: If a keyword is unknown.
        ValueError: If a value is invalid, or if the action encoding does not fit the network.

    Example:
        >>> import gymnasium as gym
        >>> import crw_gym
        >>> env = gym.make("CRW-Tandem-v0", load=0.5)
        >>> obs, info = env.reset(seed=0, options={"initial_state": [3, 0]})
        >>> obs.tolist(), info["action_mask"].tolist()
        ([3.0, 0.0], [1, 1, 0, 0])
        >>> obs, reward, terminated, truncated, info = env.step(1)
    """

    metadata = METADATA
    _has_new_generator = _has_started = False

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
        render_mode: str | None = None,
        **unknown: object,
    ) -> None:
        self.model = Model(
            network, load=load, arrival_rates=arrival_rates, arrivals=arrivals, costs=costs,
            cost_function=cost_function, law=law, actions=actions, **unknown,
        )  # fmt: skip
        self.model.warn_if_unstable()
        self._viewer = Viewer(self.model.network, render_mode)
        self.engine = Engine(self.model, 1, keep_controls=render_mode is not None)
        self._takes_plain_index = self.model.encoding == "index"
        self.render_mode = render_mode
        self.observation_space = self.model.observation_space()
        self.action_space = self.model.action_space()

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that each episode's random numbers come from. Assigning one changes the future at once."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = checks.generator("np_random", generator), -1
        # The next step or reset draws a key from it. The fast branch of `step` would miss that, so it is turned off.
        self._has_new_generator, self._takes_plain_index = True, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: Fixes the random numbers of this episode and of the later ones. With None, the generator goes on.
            options: May hold "initial_state", the queue lengths to start from, shape (m,). It may also hold a new
                "load", and a new "network" with the same spaces, which both last until they are changed again.

        Returns:
            The first observation, and an info with the int8 "action_mask", which "scores" does not have.

        Raises:
            ValueError: If the seed or an option is invalid, or a length exceeds its queue's capacity. The
                environment is then unchanged.
        """
        model, x = read_options(self.model, options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, most=2**128))
        self._use_model(model)
        self.engine.restart(0, draw_key(self.np_random), x)
        self._has_started = True
        return self._first_observation()

    def get_state(self) -> EnvState:
        """Save the present state, with its modes and its random numbers, for tree search and rollout methods.

        Returns:
            The state, which `set_state` restores any number of times.

        Raises:
            gymnasium.error.ResetNeeded: If no episode has started.

        Example:
            >>> env = CRWEnv("CRW-Tandem-v0")
            >>> _ = env.reset(seed=0)
            >>> state = env.get_state()
            >>> future = [env.step(3)[1] for _ in range(20)]
            >>> _ = env.set_state(state)
            >>> [env.step(3)[1] for _ in range(20)] == future
            True
        """
        if not self._has_started:
            raise gym.error.ResetNeeded("There is no state yet. Call reset before get_state.")
        self._use_new_generator()
        return saved_state.save(self.engine, [self.np_random], np.zeros(1, np.bool_))

    def set_state(self, state: EnvState, seed: int | None = None) -> tuple[Array, dict[str, Any]]:
        """Go on from a saved state. Wrappers know nothing of this, so plan on an unwrapped environment.

        Args:
            state: What `get_state` gave, in this environment or in another with the same network, load and law.
            seed: With None, the same future follows as after `get_state`. A seed gives the same present and another
                future. A planner must pass one, or it sees the arrivals that are really going to come.

        Returns:
            The observation and the info, as from `reset`.

        Raises:
            TypeError: If `state` is not from `get_state`.
            ValueError: If it is from another network or from several environments, or if the seed is invalid. The
                environment is then unchanged.
        """
        saved_state.check(self.engine, state)
        seed = None if seed is None else checks.whole("seed", seed, most=2**128)
        (self._np_random,), _ = saved_state.restore(self.engine, state, [seed])
        self._np_random_seed, self._has_started = -1 if seed is None else seed, True
        return self._first_observation()

    def _first_observation(self) -> tuple[Array, dict[str, Any]]:
        self._note_generator_in_use()
        obs, masks = self.engine.observe()
        if self.render_mode == "human":
            self.render()
        return obs[0], {"action_mask": masks[0]} if masks.size else {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Simulate one time slot.

        Args:
            action: An element of the action space. Activities that it asks for but that cannot run stay idle.

        Returns:
            The observation, the reward, `terminated` and `truncated`, which are both False, and an info as in `reset`.

        Raises:
            ValueError: If the action is outside the action space. The state is then unchanged.
        """
        engine = self.engine
        if self._takes_plain_index and (type(action) is int64 or (type(action) is int and 0 <= action < 2**62)):
            engine.first_action[0] = action  # the common case needs no array, and the kernel checks the range
        else:
            engine.load(action, batched=False)
            self._use_new_generator()
        obs, mask = engine.step()
        if self.render_mode == "human":
            self.render()
        return obs, engine.first_reward[0], False, False, {"action_mask": mask} if engine.mask_size else {}

    def _use_new_generator(self) -> None:
        """If a generator has been assigned to `np_random`, draw the rest of this episode's random numbers from it."""
        if self._has_new_generator:
            self.engine.reseed(draw_key(self.np_random))
            self._note_generator_in_use()

    def _note_generator_in_use(self) -> None:
        self._has_new_generator, self._takes_plain_index = False, self.model.encoding == "index"

    def action_masks(self) -> Array:
        """The mask of the actions that are admissible in the current state, as MaskablePPO asks for it.

        Returns:
            A boolean for each action under "index", and for each value of each entry in turn under "resource". Under
            "scores", which needs no mask, the array is empty.
        """
        return self.engine.observe()[1][0].view(np.bool_)

    def render(self) -> Any:
        """Show the queues and the activities that ran last.

        Returns:
            Text under "ansi", a (height, width, 3) uint8 image under "rgb_array", and otherwise None.
        """
        return self._viewer.render(*self.engine.scene(0))

    def close(self) -> None:
        """Close the window, if rendering has opened one."""
        self._viewer.close()
