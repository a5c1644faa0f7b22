"""What all our policies share: SB3's protocol on top of one compiled rule.

A rule is a named tuple with a compiled method `decide(law, x, luck, u)`. It writes an admissible
control to u, and returns whether it could. `predict` and the fused rollout call the same method, so they
cannot disagree.
"""

from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np

from baselines.environments import EnvLike, model_of
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.jit import bind, kernel, pack
from crw_gym.law.dice import key_of, slot_luck
from crw_gym.law.slot import Law


class Rule(Protocol):
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool: ...


class NotApplicable(ValueError):
    """The agent does not apply to this network."""


class Policy:
    """A stationary policy for one environment's network, law and action encoding."""

    randomised = False  # whether the rule reads its luck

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

    def explain_failure(self, x: Array) -> NoReturn:
        """Raise the reason why the rule could not decide at x."""
        raise ValueError(f"{type(self).__name__} could not decide at x={checks.show(x)}.")

    def control(self, x: Any) -> Array:
        """The 0/1 vector u for the queue lengths x, or one per row of a batch."""
        network = self.env_model.network
        states = checks.states("The observation", x, network.num_queues)
        batch = states.reshape(-1, network.num_queues)
        controls = np.zeros((len(batch), network.num_activities), np.int8)
        decide, law, rule, key = self._compiled
        if (failed := decide(law, rule, key, self._decisions, batch, controls)) >= 0:
            self.explain_failure(batch[failed])
        self._decisions += len(batch)
        return controls if states.ndim == 2 else controls[0]

    def predict(
        self,
        obs: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for one observation, or for a batch. It is always admissible, so masks are not needed."""
        controls = self.control(obs)
        actions = self.env_model.encode(np.atleast_2d(controls))
        return actions if controls.ndim == 2 else actions[0], None

    @cached_property
    def _compiled(self) -> tuple[Any, Law, Any, int]:
        law, rule = pack(self.env_model.law()), pack(self._rule())
        arrays = np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int8)
        return bind(_decide_rows, law, rule, 0, 0, *arrays), law, rule, stream_key(self.stream_seed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_compiled",)}


def stream_key(seed: int) -> int:
    """The key of a policy's random stream, which is unrelated to that of an environment with the same seed."""
    return key_of(seed + 2**130)


@kernel
def _decide_rows(law: Law, rule: Rule, key: int, first: int, states: Array, controls: Array) -> int:
    for row in range(len(states)):
        if not rule.decide(law, states[row], slot_luck(key, first + row), controls[row]):
            return row
    return -1
