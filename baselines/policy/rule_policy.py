"""`RulePolicy`, which plays a user's own scheduling rule, given as a plain function of NumPy arrays."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike
from baselines.policy.base import Policy
from baselines.policy.call_log import CallLog, call_user
from baselines.policy.user_function import UserFunction
from crw_gym.checks import Array, show
from crw_gym.jit import Scratch, Sparse, column, kernel, method, pack, scratch
from crw_gym.law.admissibility import admit
from crw_gym.law.modes import observe_extensions
from crw_gym.law.state import Law


class UserRule(NamedTuple):
    """Calls the user's function, and fails unless its answer is a control that the resources allow."""

    log: CallLog
    members: Sparse  # a column per resource, with its activities as rows
    servers: Array  # (resources,) the number of servers
    most: Array  # (l,) the most servers that each activity can have
    observation: Scratch  # (observation size,) the function's input
    answer: Scratch  # (l,) its output, as floats

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        self.observe(law, x)
        valid = call_user(self.log, self.observation, self.answer)
        for j in range(len(u)):
            valid &= 0 <= self.answer[j] <= self.most[j]
            u[j] = self.answer[j] if valid else 0
            valid &= u[j] == self.answer[j]
        if not valid:
            return False
        admit(law, x, u)
        for r in range(len(self.servers)):
            busy = 0
            for k in column(self.members, r):
                busy += u[self.members.row[k]]
            valid &= busy <= self.servers[r]
        return valid

    @method
    def observe(self, law: Law, x: Array) -> None:
        for i in range(law.num_queues):
            self.observation[i] = x[i]
        observe_extensions(law.extensions, x, self.observation, law.num_queues)


class RulePolicy(Policy):
    """Plays the control that your own function gives for each observation.

    An activity that finds too few packets stays idle, as in the environment.

    Args:
        env: The environment to control, or its id.
        rule: A function from the observation, a float array, to the control: 0 or 1 for each activity, or in a pool its
            number of servers. It must depend on nothing but the observation, as its answers are cached. If Numba can
            compile it, evaluation does so.

    Raises:
        ValueError: If `rule` is not callable.

    Example:
        >>> from baselines import RulePolicy
        >>> threshold = RulePolicy("CRW-Tandem-v0", lambda x: [x[1] < 3, 1])
        >>> threshold.control([5, 4]).tolist()
        [0, 1]
    """

    def __init__(self, env: EnvLike, rule: Callable[[Array], ArrayLike]) -> None:
        super().__init__(env)
        if not callable(rule):
            raise ValueError(f"rule must be a function from an observation to a control, got {show(rule)}.")
        model = self.env_model
        self._function = UserFunction("rule", rule, model.observation_size, model.network.num_activities)

    def _rule(self, fused: bool = False) -> UserRule:
        network = (model := self.env_model).network
        limits = network.servers.astype(np.int64), network.most_servers.astype(np.int64)
        work = scratch(model.observation_size, np.float64), scratch(network.num_activities, np.float64)
        return UserRule(self._function.log(fused), Sparse.of(network.sparse_C.T), *limits, *work)

    def explain_failure(self, x: Array) -> NoReturn:
        """Raise the reason why the rule's answer could not be played.

        Args:
            x: The state in which it failed, shape (state size,).

        Raises:
            ValueError: If the answer is not a control. An error that the rule itself raised is passed on.
        """
        network, rule = self.env_model.network, self._rule()
        _observe(pack(rule), pack(self.env_model.law()), x)
        self._function.explain(rule.observation)
        u = self._function(rule.observation)
        problem = f"rule gave {show(u)} at the observation {show(rule.observation)}, but"
        if (invalid := np.flatnonzero((u < 0) | (u > network.most_servers) | (u % 1 != 0))).size:
            name, most = network.activity_names[invalid[0]], network.most_servers[invalid[0]]
            raise ValueError(f"{problem} {name!r} needs a whole number from 0 to {most}.")
        r = np.argmax(network.sparse_C @ u - network.servers)
        raise ValueError(
            f"{problem} {network.resource_names[r]!r} can run only {network.servers[r]} at once. Choose among its "
            "activities."
        )


@kernel
def _observe(rule: UserRule, law: Law, x: Array) -> None:
    """Write the observation of the state x to `rule.observation`."""
    rule.observe(law, x)
