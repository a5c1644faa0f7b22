"""The base class of all our policies: Stable-Baselines3's `predict` on top of one compiled rule.

A rule is a named tuple with a compiled method `decide` (see `Rule`). `predict` and the compiled rollouts call that same
method, so they cannot disagree. In shapes, l is the number of activities and n the number of observations.
"""

import threading
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, model_of
from baselines.infrastructure.parallel import ForkSafeLock
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.actions import Encoder, encode
from crw_gym.env.model import Model
from crw_gym.jit import bind, kernel, pack, scratch
from crw_gym.law.distributions import key_of, slot_rng
from crw_gym.law.modes import state_from_observation
from crw_gym.law.state import CONTROL, Law

_DONE = -1
_count_lock = ForkSafeLock()


class Rule(Protocol):
    """A policy in the form that kernels call.

    `decide` writes an admissible (l,) control for the state x to u, and returns whether it succeeded. A randomised rule
    takes its random numbers from `rng` (see `crw_gym.law.distributions`).
    """

    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool: ...


class NotApplicable(ValueError):
    """The agent does not apply to this network."""


class DecisionBuffers(NamedTuple):
    """Where a kernel finds observations, and leaves its decisions."""

    law: Law
    encoder: Encoder
    key: int  # of the policy's random stream
    x: Array  # the state that the last observation shows
    observations: Array  # (n, observation size) float64
    controls: Array  # (n, l)
    actions: Array  # (n, entries) int64


class _ThreadBuffers:
    """One thread's copy of a rule, with one set of buffers for single observations and one for batches."""

    def __init__(self, model: Model, rule: Rule, key: int) -> None:
        self.model, self.key = model, key
        self.rule = pack(rule)
        self.shape: tuple[int, ...] = model.action_space().shape or ()
        self._by_size: dict[bool, tuple[DecisionBuffers, DecisionBuffers]] = {}
        buffers, self.single = self.for_batch(1)
        self.decide = bind(_decide_rows, self.single, self.rule, 0)
        self.observation, self.action = buffers.observations[0], buffers.actions.reshape(1, *self.shape)

    def for_batch(self, n: int) -> tuple[DecisionBuffers, DecisionBuffers]:
        """The buffers for n observations, both as a named tuple and packed for the kernel."""
        if (known := self._by_size.get(n == 1)) and len(known[0].controls) == n:
            return known
        model = self.model
        controls = np.zeros((n, model.network.num_activities), CONTROL)
        actions = np.zeros((n, max(self.shape, default=1)), np.int64)
        arrays = scratch(model.state_size), np.zeros((n, model.observation_size)), controls
        buffers = DecisionBuffers(model.law(), model.coding.encoder, self.key, *arrays, actions)
        self._by_size[n == 1] = buffers, pack(buffers)
        return self._by_size[n == 1]


class Policy:
    """A stationary policy for one environment's network, law and action encoding. Threads may share one.

    Args:
        env: The environment to control, or anything else that stands for one, such as its id.
        seed: The seed of the policy's own random stream, which only a randomised policy uses.
    """

    randomised = False  # whether the rule uses its random numbers
    PLAYS_VERTICES: ClassVar[bool] = False  # whether every control that it plays is the best for some scores

    def __init__(self, env: EnvLike, seed: int = 0) -> None:
        self.env_model = model_of(env)
        self.stream_seed = checks.whole("seed", seed)
        self._decisions = 0

    def _rule(self, fused: bool = False) -> Rule:
        """The compiled rule, with scratch space of its own."""
        raise NotImplementedError

    def fused_rule(self) -> Rule:
        """The rule for a long compiled rollout, for which a user's function is worth compiling too.

        Returns:
            A `Rule` with scratch space of its own, for one thread.
        """
        return self._rule(fused=True)

    @property
    def decides_locally(self) -> bool:
        """Whether the rule can decide for one station alone, as `FieldRule.decide_station` does."""
        return False

    def explain_failure(self, x: Array) -> NoReturn:
        """Raise the reason why the compiled rule could not decide, which a kernel cannot do itself.

        Args:
            x: The state in which it failed, shape (state size,).

        Raises:
            ValueError: Always, unless a user's function has raised an error of its own, which is then passed on.
        """
        raise ValueError(f"{type(self).__name__} could not decide at x={checks.show(x)}.")

    def control(self, x: ArrayLike) -> Array:
        """The control that the policy plays, whatever the action encoding.

        Args:
            x: An observation, shape (observation size,), or a batch of them, shape (n, observation size).

        Returns:
            The control u, shape (l,) or (n, l): 0 or 1 for each activity, or in a pool its number of servers.

        Raises:
            ValueError: If the environment could not have given the observation.

        Example:
            >>> from baselines import MaxWeight
            >>> MaxWeight("CRW-Tandem-v0").control([[3, 0], [1, 4]]).tolist()
            [[1, 0], [0, 1]]
        """
        buffers, batched = self._decide(x)
        return (buffers.controls if batched else buffers.controls[0]).astype(self.env_model.coding.control_type)

    def predict(
        self,
        obs: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: object = None,
    ) -> tuple[Any, None]:
        """The action that the policy plays, with the signature of Stable-Baselines3's `predict`.

        Args:
            obs: An observation, shape (observation size,), or a batch of them, shape (n, observation size).
            state: Ignored, as the policy has no memory.
            episode_start: Ignored.
            deterministic: Ignored. A randomised policy stays random.
            action_masks: Ignored, as the action is always admissible.

        Returns:
            The action in the environment's encoding, or one per row of a batch, and None for the recurrent state.

        Raises:
            ValueError: If the environment could not have given the observation, or if the encoding is "scores" and
                cannot express the policy's use of a pool.
        """
        # The fast path takes one NumPy observation, once an earlier call has found that the policy allows it.
        own = vars(self._thread)
        local = own.get("fast_path") if type(obs) is ndarray and "control" not in vars(self) else None
        if local and obs.shape == local.observation.shape and obs.dtype.kind in "fiu":
            local.observation[:] = obs
            if local.decide(local.single, local.rule, 0) == _DONE:
                return local.action[0].copy() if local.shape else local.action[0], None
        model, local = self.env_model, self._thread_buffers()
        if type(self).control is Policy.control and "control" not in vars(self):
            buffers, batched = self._decide(obs)
            controls, actions = buffers.controls, buffers.actions.copy()
            own["fast_path"] = local if model.encoding != "scores" and not self.randomised else None
        else:  # the user has overridden `control`, so its answer is what must be encoded
            controls = np.asarray(self.control(obs))
            batched = controls.ndim == 2
            controls = np.array(controls, CONTROL, ndmin=2, order="C")
            actions = np.zeros((len(controls), max(local.shape, default=1)), np.int64)
            _encode_rows(pack(model.coding.encoder), controls, actions)
        if model.encoding == "scores":
            actions = (self._scores(obs, controls) if model.coding.pooled else actions).astype(np.float32)
        actions = actions.reshape(len(actions), *local.shape)
        return actions if batched else actions[0], None

    def _scores(self, obs: Array, controls: Array) -> Array:
        """The (n, l) scores that make the environment run these controls, in a network with pools."""
        if not self.PLAYS_VERTICES:
            raise ValueError(
                f"Scores cannot say how many servers of a pool {type(self).__name__} wants. Use actions='resource'."
            )
        return self.env_model.scores_for(self.env_model.states_of(obs), controls)

    def _decide(self, obs: ArrayLike) -> tuple[DecisionBuffers, bool]:
        """Run the rule. Returns the buffers that hold its decisions, and whether `obs` is a batch."""
        model, rows = self.env_model, checks.floats("The observation", obs)
        if rows.ndim not in (1, 2) or rows.shape[-1] != model.observation_size:
            model.states_of(obs)  # raises the error that says what is wrong
        local, n = self._thread_buffers(), len(rows) if rows.ndim == 2 else 1
        buffers, packed = local.for_batch(n)
        buffers.observations[:] = rows
        with _count_lock:  # decisions are numbered, and each number has its own random numbers
            first, self._decisions = self._decisions, self._decisions + n
        if (failed := local.decide(packed, local.rule, first)) != _DONE:
            self.explain_failure(model.states_of(buffers.observations[failed])[0])
        return buffers, rows.ndim == 2

    @cached_property
    def _thread(self) -> threading.local:
        return threading.local()

    def _thread_buffers(self) -> _ThreadBuffers:
        if "buffers" not in (own := vars(self._thread)):
            own["buffers"] = _ThreadBuffers(self.env_model, self._rule(), stream_key(self.stream_seed))
        return own["buffers"]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_thread"}


def stream_key(seed: int) -> int:
    """The key of a policy's random stream.

    The offset lies beyond all seeds of environments, so a policy never shares its random numbers with one.
    """
    return key_of(seed + 2**130)


@kernel
def _decide_rows(buffers: DecisionBuffers, rule: Rule, first: int) -> int:
    """Fill the buffers' controls and actions from their observations. `first` is the number of the first decision.

    Returns _DONE, or else a row whose observation is impossible or on which the rule failed.
    """
    for row in range(len(buffers.controls)):
        if not state_from_observation(buffers.law, buffers.law.extensions, buffers.observations[row], buffers.x):
            return row
        if not rule.decide(buffers.law, buffers.x, slot_rng(buffers.key, first + row), buffers.controls[row]):
            return row
        encode(buffers.encoder, buffers.controls[row], buffers.actions[row])
    return _DONE


@kernel
def _encode_rows(encoder: Encoder, controls: Array, actions: Array) -> None:
    """Write the (n, entries) actions that stand for the (n, l) controls."""
    for row in range(len(controls)):
        encode(encoder, controls[row], actions[row])
