"""What all our policies share: SB3's protocol on top of one compiled rule.

A rule is a named tuple with a compiled method `decide(law, x, luck, u)`. It writes an admissible
control to u, and returns whether it could. `predict` and the fused rollout call the same method, so they
cannot disagree.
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
_counting = ForkSafeLock()


class Rule(Protocol):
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
    """One thread's copy of a rule, with a desk for a single observation and one for batches."""

    def __init__(self, model: Model, rule: Rule, key: int) -> None:
        self.model, self.key, self.rule = model, key, pack(rule)
        self.shape: tuple[int, ...] = model.action_space().shape or ()
        self._desks: dict[bool, tuple[DecisionBuffers, DecisionBuffers]] = {}
        desk, self.single = self.desk(1)
        self.decide = bind(_decide_rows, self.single, self.rule, 0)
        self.observation, self.action = desk.observations[0], desk.actions.reshape(1, *self.shape)

    def desk(self, n: int) -> tuple[DecisionBuffers, DecisionBuffers]:
        """For n observations, as it is and packed."""
        if (known := self._desks.get(n == 1)) and len(known[0].controls) == n:
            return known
        model = self.model
        controls, actions = np.zeros((n, model.network.num_activities), CONTROL), np.zeros((n, *self.shape), np.int64)
        arrays = scratch(model.state_size), np.zeros((n, model.observation_size)), controls
        desk = DecisionBuffers(
            model.law(), model.coding.encoder, self.key, *arrays, actions if self.shape else actions[:, None]
        )
        self._desks[n == 1] = desk, pack(desk)
        return self._desks[n == 1]


class Policy:
    """A stationary policy for one environment's network, law and action encoding. Threads may share one."""

    randomised = False  # whether the rule reads its luck
    PLAYS_VERTICES: ClassVar[bool] = False  # whether every control that it plays is the best for some scores

    def __init__(self, env: EnvLike, seed: int = 0) -> None:
        self.env_model = model_of(env)
        self.stream_seed = checks.whole("seed", seed)
        self._decisions = 0

    def _rule(self, fused: bool = False) -> Rule:
        """The compiled rule, with scratch space of its own."""
        raise NotImplementedError

    def fused_rule(self) -> Rule:
        """The rule for a long run, for which a user's function is worth compiling."""
        return self._rule(fused=True)

    @property
    def decides_locally(self) -> bool:
        """Whether the rule can decide for one station alone, as `FieldRule.decide_station` does."""
        return False

    def explain_failure(self, x: Array) -> NoReturn:
        """Raise the reason why the rule could not decide in state x."""
        raise ValueError(f"{type(self).__name__} could not decide at x={checks.show(x)}.")

    def control(self, x: ArrayLike) -> Array:
        """The control u for an observation, or one per row of a batch: 0 or 1 per activity, or its servers."""
        desk, batched = self._decide(x)
        return (desk.controls if batched else desk.controls[0]).astype(self.env_model.coding.control_type)

    def predict(
        self,
        obs: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for one observation, or for a batch. It is always admissible, so masks are not needed."""
        own = vars(self._thread)
        clerk = own.get("quick") if type(obs) is ndarray and "control" not in vars(self) else None
        if clerk and obs.shape == clerk.observation.shape and obs.dtype.kind in "fiu":
            clerk.observation[:] = obs
            if clerk.decide(clerk.single, clerk.rule, 0) == _DONE:
                return clerk.action[0].copy() if clerk.shape else clerk.action[0], None
        model, clerk = self.env_model, self._clerk()
        if type(self).control is Policy.control and "control" not in vars(self):
            desk, batched = self._decide(obs)
            controls, actions = desk.controls, desk.actions.copy()
            own["quick"] = clerk if model.encoding != "scores" and not self.randomised else None
        else:
            batched = (controls := np.asarray(self.control(obs))).ndim == 2
            controls = np.array(controls, CONTROL, ndmin=2, order="C")
            actions = np.zeros((len(controls), max(clerk.shape, default=1)), np.int64)
            _encode_rows(pack(model.coding.encoder), controls, actions)
        if model.encoding == "scores":
            actions = (self._scores(obs, controls) if model.coding.pooled else actions).astype(np.float32)
        actions = actions.reshape(len(actions), *clerk.shape)
        return actions if batched else actions[0], None

    def _scores(self, obs: Array, controls: Array) -> Array:
        if not self.PLAYS_VERTICES:
            raise ValueError(
                f"Scores cannot say how many servers of a pool {type(self).__name__} wants. Use actions='resource'."
            )
        return self.env_model.scores_for(self.env_model.states_of(obs), controls)

    def _decide(self, obs: ArrayLike) -> tuple[DecisionBuffers, bool]:
        """The desk with the decisions, and whether there is a batch."""
        model, rows = self.env_model, checks.floats("The observation", obs)
        if rows.ndim not in (1, 2) or rows.shape[-1] != model.observation_size:
            model.states_of(obs)  # says what is wrong
        clerk, n = self._clerk(), len(rows) if rows.ndim == 2 else 1
        desk, packed = clerk.desk(n)
        desk.observations[:] = rows
        with _counting:
            first, self._decisions = self._decisions, self._decisions + n
        if (failed := clerk.decide(packed, clerk.rule, first)) != _DONE:
            self.explain_failure(model.states_of(desk.observations[failed])[0])
        return desk, rows.ndim == 2

    @cached_property
    def _thread(self) -> threading.local:
        return threading.local()

    def _clerk(self) -> _ThreadBuffers:
        if "clerk" not in (own := vars(self._thread)):
            own["clerk"] = _ThreadBuffers(self.env_model, self._rule(), stream_key(self.stream_seed))
        return own["clerk"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_thread"}


def stream_key(seed: int) -> int:
    """The key of a policy's random stream, which is unrelated to that of an environment with the same seed."""
    return key_of(seed + 2**130)


@kernel
def _decide_rows(desk: DecisionBuffers, rule: Rule, first: int) -> int:
    """Returns _DONE, or else a row whose observation is impossible or on which the rule failed."""
    for row in range(len(desk.controls)):
        if not state_from_observation(desk.law, desk.law.extensions, desk.observations[row], desk.x):
            return row
        if not rule.decide(desk.law, desk.x, slot_rng(desk.key, first + row), desk.controls[row]):
            return row
        encode(desk.encoder, desk.controls[row], desk.actions[row])
    return _DONE


@kernel
def _encode_rows(encoder: Encoder, controls: Array, actions: Array) -> None:
    for row in range(len(controls)):
        encode(encoder, controls[row], actions[row])
