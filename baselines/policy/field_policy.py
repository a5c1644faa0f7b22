"""The field policy (4.1), of which every MaxWeight policy here is a case.

A scheduling field μ gives each queue a weight in each state. The policy plays the admissible control under which the
weighted queue lengths are expected to fall fastest, with Neely's drift-plus-penalty term for what activities cost.
`FieldPolicy` is the class that users see, and `FieldRule` is the compiled rule behind it. The fields themselves are
in `paper_fields.py` and `baselines/learning/field/policy.py`.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, model_of
from baselines.policy.base import Policy
from baselines.policy.paper_fields import PLAIN, PaperField, paper_field
from baselines.policy.rate_multipliers import RateMultipliers, make_rate_multipliers, rate_multiplier
from baselines.policy.user_function import UserFunction
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import IDLE, TIES, TOLERANCE, best_control, pick_one
from crw_gym.controls.parts import FIRST, LAST, MaxWeightSolver
from crw_gym.env.model import Model
from crw_gym.jit import Scratch, Sparse, column, kernel, method, pack, scratch, short_range, signed, with_own_scratch
from crw_gym.law.admissibility import covers
from crw_gym.law.state import Law

NO_ACTIVITY, UNDECIDED = -1, -2  # what `FieldRule.decide_station` returns in place of an activity


class Field(Protocol):
    """A scheduling field, as a named tuple with compiled methods.

    A full decision needs only `fill_weights`. The rest lets event skipping decide for one station at a time, without
    computing the weights of all queues.
    """

    @property
    def depends_on(self) -> int:
        """What a weight depends on besides its own queue: NOTHING, the BACKLOG, or EVERYTHING."""

    def fill_weights(self, x: Array, mu: Array) -> bool:
        """Write μ(x) to the (m,) array `mu`. Returns False if a user's function failed."""

    def start_tracking(self, x: Array) -> None:
        """Make x the tracked state, from which `track` follows the changes."""

    def track(self, i: int, before: int, after: int) -> None:
        """Note that queue i of the tracked state has changed its length."""

    def weight(self, x: Array, i: int, backlog: int) -> float:
        """μ_i at the tracked state x, whose queue lengths add up to `backlog`."""

    def weight_bound(self, backlog: int) -> float:
        """A bound on every |μ_i| at that total backlog."""


class FieldRule(NamedTuple):
    """(4.1): the admissible control with the least drift ⟨μ(x), B̄u⟩ plus penalty."""

    field: Field
    mean_B: Sparse  # (m, l) B̄
    penalties: Array  # (l,) the penalty for one server on each activity, at its mean rate
    largest_penalty: float
    rate_multipliers: RateMultipliers | None  # how the observed modes scale the mean rates
    weight_solver: MaxWeightSolver
    ties: int  # the tie rule's place in `TIES`
    mu: Scratch  # (m,) the weights μ(x)

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        """Write the control for state x to u. Returns False if the weights are not finite."""
        mu, weight_solver, mean_B = self.mu, self.weight_solver, self.mean_B
        finite = self.field.fill_weights(x, mu)
        scale = self.largest_penalty  # the tolerance for ties is relative to the largest weight or penalty
        for i in short_range(0, len(mu)):
            size = abs(mu[i])
            finite &= size < 1e300  # false for NaN too, and leaves room for the sums below
            scale = size if size > scale else scale
        if not finite:
            return False
        for j in short_range(0, len(u)):
            drift = self.penalties[j]
            for k in column(mean_B, j):
                drift += mu[mean_B.row[k]] * mean_B.value[k]
            weight_solver.gain[j] = -drift * rate_multiplier(self.rate_multipliers, x, j)
        best_control(weight_solver, law, x, self.ties, scale, rng, u)
        return True

    @method
    def widest_tolerance(self, backlog: int) -> float:
        """An upper bound on the tolerance for ties in all states with that total backlog or less."""
        return 4 * TOLERANCE * (1 + self.largest_penalty + self.field.weight_bound(backlog))

    @method
    def decide_station(
        self, law: Law, x: Array, station: int, backlog: int, widest: float, rng: np.uint64, u: Array
    ) -> int:
        """The activity that `decide` would run at one station, or NO_ACTIVITY, found from that station's queues alone.

        An activity's gain is minus its drift, and gains within a tolerance count as tied. That tolerance depends on the
        weights of all queues, so only bounds on it are known here, of which `widest` is the upper one. The result is
        UNDECIDED if the choice depends on where between the bounds the tolerance lies.
        """
        weight_solver, mean_B = self.weight_solver, self.mean_B
        first, last = weight_solver.parts[station, FIRST], weight_solver.parts[station, LAST]
        winner, best, second = NO_ACTIVITY, 0.0, -np.inf  # the two highest gains, of which idling has 0
        scale = self.largest_penalty
        for k in short_range(first, last):
            j, drift = weight_solver.members[k], 1e308  # an activity without its packets never wins
            if covers(x, law.needs, j):
                drift = self.penalties[j]
                for entry in column(mean_B, j):
                    weight = self.field.weight(x, mean_B.row[entry], backlog)
                    drift += weight * mean_B.value[entry]
                    scale = abs(weight) if abs(weight) > scale else scale
            weight_solver.gain[j] = gain = -drift
            loser = best if gain > best else gain
            winner, best = signed(j) if gain > best else winner, gain if gain > best else best
            second = loser if loser > second else second
        if (best - second > widest) | ((best == 0) & (self.ties == IDLE)):
            return winner
        # A close call: break ties with the narrowest possible tolerance, and see whether a wider one would differ.
        narrowest = TOLERANCE / 2 * scale
        undecided = (not widest < 1e280) | ((narrowest < best) & (best <= widest))
        pick_one(weight_solver, station, best, self.ties, narrowest, rng, u)
        winner = NO_ACTIVITY
        for k in short_range(first, last):
            j = weight_solver.members[k]
            undecided |= (narrowest < best - weight_solver.gain[j]) & (best - weight_solver.gain[j] <= widest)
            winner = signed(j) if u[j] else winner
        return UNDECIDED if undecided else winner


class FieldPolicy(Policy):
    """A policy that minimises the drift of the queue lengths, weighted by a scheduling field of your own.

    It plays (4.1): the admissible control u that minimises ⟨μ(x), B̄u⟩ + `penalty` · (the mean activity cost of u).
    B̄ is the mean change of the queues per slot. Both it and the cost are those under the observed modes.

    Args:
        env: The environment, or its id or network.
        field: Any function from the (m,) float queue lengths to the (m,) weights μ(x). It must depend on
            nothing else, as its answers are cached. If Numba can compile it, evaluation does so.
        ties: Which of several minimisers to play: "idle" for the first, "serve" for the one with the most
            activities, or "random".
        seed: The seed of the random stream that breaks ties.
        penalty: The weight of activity costs against the drift, which Neely calls V. With 0 they are ignored.

    Raises:
        ValueError: If `field` is not callable, `ties` is unknown, or `penalty` is negative.

    Example:
        >>> from baselines import FieldPolicy
        >>> policy = FieldPolicy("CRW-Tandem-v0", lambda x: x**2)
        >>> policy.control([3, 1]).tolist()
        [1, 1]
    """

    PLAYS_VERTICES = True

    def __init__(
        self,
        env: EnvLike,
        field: Callable[[Array], ArrayLike],
        *,
        ties: str = "idle",
        seed: int = 0,
        penalty: float = 1,
    ) -> None:
        if not callable(field):
            raise ValueError(f"field must be a function from queue lengths to weights, got {show(field)}.")
        network = (model := model_of(env)).network
        function = UserFunction("field", field, network.num_queues, network.num_queues)
        self._set_up(model, *paper_field(network, PLAIN, 1, function), ties, seed, penalty)

    def _set_up(
        self, model: Model, field: Field, hook: UserFunction | None, ties: str, seed: int, penalty: float
    ) -> None:
        """Initialise the policy from a compiled field. `hook` is the user's function that it calls, if any."""
        super().__init__(model, seed)
        self._field, self._user_function = field, hook
        self._penalty = 0.0 if penalty == 0 else checks.positive("penalty", penalty)
        self._ties = TIES.index(checks.one_of("tie rule", ties, TIES))
        self.randomised = ties == "random"

    def field(self, x: ArrayLike) -> Array:
        """Compute the weights μ(x).

        Args:
            x: (m,) real queue lengths, none negative, or an (n, m) batch of them. The rest of an observation may
                follow the lengths. Otherwise each mode is taken to be in its first state, and no server is held.

        Returns:
            The (m,) weights, or (n, m) for a batch.

        Raises:
            ValueError: If x has another shape or a negative entry.
        """
        model, points = self.env_model, checks.floats("x", x)
        m = model.network.num_queues
        if points.ndim not in (1, 2) or points.shape[-1] not in (m, model.observation_size) or not (points >= 0).all():
            raise ValueError(f"x needs {m} queue lengths, none negative, got {show(x)}.")
        rows = np.atleast_2d(points)
        states, weights = np.zeros((len(rows), model.state_size)), np.zeros((len(rows), m))
        if rows.shape[1] > m:
            # Only whole lengths within the capacities make a state, and held servers must find their packets in it.
            whole = np.minimum(np.ceil(rows[:, :m]), np.minimum(model.network.capacity, 2.0**53))
            states[:] = model.states_of(np.hstack([whole, rows[:, m:]]))
        states[:, :m] = rows[:, :m]
        field = self._bound_field(fused=False)
        if not _weigh_rows(pack(field), states, weights) and self._user_function and isinstance(field, PaperField):
            self._user_function.explain(field.tilde)
        return weights if points.ndim == 2 else weights[0]

    @property
    def decides_locally(self) -> bool:
        """Whether it can decide for one station alone, which a user's function rules out."""
        return self._user_function is None

    def _bound_field(self, fused: bool) -> Field:
        """A copy of the field with scratch space of its own, connected to the user's function if there is one."""
        field = with_own_scratch(self._field)
        if self._user_function and isinstance(field, PaperField):
            return field._replace(hook=self._user_function.log(fused))
        return field

    def _rule(self, fused: bool = False) -> FieldRule:
        network = (model := self.env_model).network
        penalties = self._penalty * network.activity_costs
        return FieldRule(
            field=self._bound_field(fused),
            mean_B=model.mean_B,
            penalties=penalties * network.mean_completions,
            largest_penalty=float(abs(penalties).max()),
            rate_multipliers=make_rate_multipliers(model),
            weight_solver=model.weight_solver(),
            ties=self._ties,
            mu=scratch(network.num_queues, np.float64),
        )

    def explain_failure(self, x: Array) -> NoReturn:
        """Raise the reason why no decision could be made.

        Args:
            x: The state in which the rule failed.

        Raises:
            ValueError: If the field is not finite at x. An error in the user's function is reported first.
        """
        x = x[: self.env_model.network.num_queues]
        if self._user_function and self._user_function.error:
            self._user_function.explain(x)
        raise ValueError(f"The field must stay finite, but is {show(self.field(x))} at x={show(x)}.")

    def __init_subclass__(cls) -> None:
        if "field" in vars(cls):
            raise TypeError(f"{cls.__name__} overrides `field`, which kernels would not see. Pass it to FieldPolicy.")


@kernel
def _weigh_rows(field: Field, points: Array, weights: Array) -> bool:
    """Fill the (n, m) `weights` for the (n, state size) `points`. Returns False if a user's function failed."""
    for row in range(len(points)):  # noqa: SIM110 (Numba has no generators here)
        if not field.fill_weights(points[row], weights[row]):
            return False
    return True
