"""The field policy (4.1), with Neely's penalty for what activities cost."""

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

NONE, DOUBT = -1, -2


class Field(Protocol):
    """A named tuple with compiled methods. All but `weigh` serve to decide for one station alone."""

    @property
    def reach(self) -> int:
        """What a weight depends on besides its own queue: NOTHING, the BACKLOG, or EVERYTHING."""

    def weigh(self, x: Array, mu: Array) -> bool:
        """Write μ(x), and return whether that worked."""

    def start_tracking(self, x: Array) -> None: ...

    def track(self, i: int, before: int, after: int) -> None:
        """Queue i has changed its length."""

    def weight(self, x: Array, i: int, backlog: int) -> float:
        """μ_i at the tracked state."""

    def ceiling(self, backlog: int) -> float:
        """A bound on every |μ_i| at that total backlog."""


class FieldRule(NamedTuple):
    """(4.1): the admissible control with the least drift ⟨μ(x), B̄u⟩ plus penalty."""

    field: Field
    mean_B: Sparse
    penalties: Array  # (l,) per server, at the mean pace
    largest_penalty: float
    pace: RateMultipliers | None
    weight_solver: MaxWeightSolver
    ties: int
    mu: Scratch

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        mu, weight_solver, mean_B = self.mu, self.weight_solver, self.mean_B
        finite = self.field.weigh(x, mu)
        scale = self.largest_penalty
        for i in short_range(0, len(mu)):
            size = abs(mu[i])
            finite &= size < 1e300
            scale = size if size > scale else scale
        if not finite:
            return False
        for j in short_range(0, len(u)):
            drift = self.penalties[j]
            for k in column(mean_B, j):
                drift += mu[mean_B.row[k]] * mean_B.value[k]
            weight_solver.gain[j] = -drift * rate_multiplier(self.pace, x, j)
        best_control(weight_solver, law, x, self.ties, scale, rng, u)
        return True

    @method
    def widest_tolerance(self, backlog: int) -> float:
        """Well above the tolerance for ties in any state with that total backlog or less."""
        return 4 * TOLERANCE * (1 + self.largest_penalty + self.field.ceiling(backlog))

    @method
    def decide_station(self, law: Law, x: Array, part: int, backlog: int, widest: float, u: Array) -> int:
        """The activity that `decide` runs at one station, or NONE, from the weights of its own queues.

        The tolerance for ties depends on all weights. This knows only bounds on it, and is in DOUBT if that matters.
        """
        weight_solver, mean_B = self.weight_solver, self.mean_B
        first, last = weight_solver.parts[part, FIRST], weight_solver.parts[part, LAST]
        winner, best, second, scale = NONE, 0.0, -np.inf, self.largest_penalty
        for k in short_range(first, last):
            j, drift = weight_solver.members[k], 1e308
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
        narrowest = TOLERANCE / 2 * scale
        doubt = (not widest < 1e280) | ((narrowest < best) & (best <= widest))
        pick_one(weight_solver, part, best, self.ties, narrowest, np.uint64(0), u)
        winner = NONE
        for k in short_range(first, last):
            j = weight_solver.members[k]
            doubt |= (narrowest < best - weight_solver.gain[j]) & (best - weight_solver.gain[j] <= widest)
            winner = signed(j) if u[j] else winner
        return DOUBT if doubt else winner


class FieldPolicy(Policy):
    """Plays (4.1): the admissible control that minimises ⟨μ(x), B̄u⟩ + `penalty` · (the mean activity cost of u).

    B̄ and that cost are those under the observed modes.

    Args:
        field: any function from the (m,) float queue lengths to the (m,) weights μ(x). It must depend on
            nothing else, as its answers are remembered. If Numba can compile it, evaluation does so.
        ties: among the minimisers play "idle" (the first), "serve" (the one with the most activities), or
            a "random" one.
        seed: of the stream for random ties.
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
        """The constructor for subclasses, whose field is a compiled one."""
        super().__init__(model, seed)
        self._field, self._hook = field, hook
        self._penalty = 0.0 if penalty == 0 else checks.positive("penalty", penalty)
        self._ties = TIES.index(checks.one_of("tie rule", ties, TIES))
        self.randomised = ties == "random"

    def field(self, x: ArrayLike) -> Array:
        """The weights μ(x), for any real queue lengths x >= 0 or a batch of them.

        The observed modes may follow, as in an observation. Otherwise each is in its first state.
        """
        model, points = self.env_model, checks.floats("x", x)
        m = model.network.num_queues
        if points.ndim not in (1, 2) or points.shape[-1] not in (m, model.observation_size) or not (points >= 0).all():
            raise ValueError(f"x needs {m} queue lengths, none negative, got {show(x)}.")
        rows = np.atleast_2d(points)
        states, weights = np.zeros((len(rows), model.state_size)), np.zeros((len(rows), m))
        if rows.shape[1] > m:
            states[:] = model.states_of(rows * (np.arange(rows.shape[1]) >= m))
        states[:, :m] = rows[:, :m]
        field = self._bound_field(fused=False)
        if not _weigh_rows(pack(field), states, weights) and self._hook and isinstance(field, PaperField):
            self._hook.explain(field.tilde)
        return weights if points.ndim == 2 else weights[0]

    @property
    def decides_locally(self) -> bool:
        return self._hook is None and not self.randomised

    def _bound_field(self, fused: bool) -> Field:
        field = with_own_scratch(self._field)
        return field._replace(hook=self._hook.log(fused)) if self._hook and isinstance(field, PaperField) else field

    def _rule(self, fused: bool = False) -> FieldRule:
        network = (model := self.env_model).network
        prices = self._penalty * network.activity_costs
        return FieldRule(
            field=self._bound_field(fused),
            mean_B=model.mean_B,
            penalties=prices * network.mean_completions,
            largest_penalty=float(abs(prices).max()),
            pace=make_rate_multipliers(model),
            weight_solver=model.weight_solver(),
            ties=self._ties,
            mu=scratch(network.num_queues, np.float64),
        )

    def explain_failure(self, x: Array) -> NoReturn:
        x = x[: self.env_model.network.num_queues]
        if self._hook and self._hook.error:
            self._hook.explain(x)
        raise ValueError(f"The field must stay finite, but is {show(self.field(x))} at x={show(x)}.")

    def __init_subclass__(cls) -> None:
        if "field" in vars(cls):
            raise TypeError(f"{cls.__name__} overrides `field`, which kernels would not see. Pass it to FieldPolicy.")


@kernel
def _weigh_rows(field: Field, points: Array, weights: Array) -> bool:
    for row in range(len(points)):  # noqa: SIM110 (Numba has no generators here)
        if not field.weigh(points[row], weights[row]):
            return False
    return True
