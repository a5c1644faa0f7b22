"""CMA-ES over scheduling fields, on fused rollouts under common random numbers."""

import math
import warnings
from functools import partial

import numpy as np

from baselines.evaluation.rollout import Rollout
from baselines.evaluation.seeds import Purpose, spread
from baselines.evaluation.value_function import ValueFunction
from baselines.learning.field_space import Arrays, FieldSpace
from baselines.learning.learned_field import LearnedField
from baselines.plumbing import parallel
from baselines.policy.base import Policy
from baselines.policy.classic import CMu, Priority
from baselines.policy.maxweight import MaxWeight, PerturbedMaxWeight
from crw_gym.checks import Array
from crw_gym.env.model import Model

MAX_QUEUES, MAX_ACTIVITIES = 200, 1_000
_GROWTH = 8  # the last generation's runs are this many times longer than the first's
_STRESS = 0.01  # the weight of a run from a large backlog, which is there to expose states that trap
_SHORTEST = 100  # slots in a run
_CONTROLLED_SIZE = 16  # queues and activities up to which control variates repay their cost
_EVERY = 3  # slots between samples
_SAMPLE_COST = 28  # of a sample's drift, in slots
_REFITS = 8


class FieldSearch:
    """A learner, as `training.Learner` describes. A step is one simulated slot, and a drift counts as several."""

    VALIDATION_SHARE = 0.015

    def __init__(self, model: Model, seed: int, slots: int, state: Arrays | None, start: Arrays | None = None) -> None:
        """`slots` is about how many the whole search may simulate. `start` replaces the classic rules to start from."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cma  # it loads Matplotlib

        network = model.network
        if network.num_queues > MAX_QUEUES or network.num_activities > MAX_ACTIVITIES:
            raise ValueError(
                f"A field is learned for at most {MAX_QUEUES} queues and {MAX_ACTIVITIES:,} activities, "
                f"not for {network}. Use one of the MaxWeight policies there."
            )
        self.model, self.seed, self.slots = model, seed, slots
        self.state = state or self._first_state(start)
        self.space = FieldSpace(network, float(self.state["backlog"]))
        given = {name: self.state[f"start_{name}"] for name in ("bias", "near", "far") if f"start_{name}" in self.state}
        self.start = given or self.space.starts()[int(self.state["start"])]
        self.random = np.random.default_rng([seed, int(self.state["generation"])])
        self.generations = min(60 + 4 * self.space.size, 300)
        self.value: ValueFunction | None = None
        self.fitted, self.lengths = -1.0, network.initial  # the progress at the last fit, and a typical state
        options = {
            "popsize": 2 * math.ceil(2 + 1.5 * math.log(self.space.size + 1)),
            "CMA_diagonal": self.space.size > 60,
            "randn": lambda *shape: self.random.standard_normal(shape),
            "seed": math.nan,  # leaves NumPy's global generator alone
            "verbose": -9,
        }
        self.search = cma.CMAEvolutionStrategy(self.state["mean"], float(self.state["sigma"]), options)

    def _pilots(self, policies: list[Policy]) -> tuple[int, float]:
        """Which of them is best over the later half of a short run, and its backlog there."""
        slots, seeds = max(self.slots // (100 * len(policies)), _SHORTEST) // 2, spread(self.seed, 1, Purpose.PILOT)

        def later_half(policy: Policy) -> tuple[float, float]:
            (rollout := Rollout(policy, self.model, seeds)).run(slots)
            leg = rollout.run(slots)
            return leg.cost[0], leg.area[0] / slots

        runs = parallel.run_all([partial(later_half, policy) for policy in policies])
        return (best := int(np.argmin([cost for cost, _ in runs]))), runs[best][1]

    def _first_state(self, start: Arrays | None) -> Arrays:
        model = self.model
        rules = [MaxWeight, Priority, CMu] if model.network.takes.sum(axis=0).all() else [PerturbedMaxWeight]
        space = FieldSpace(model.network, backlog := self._pilots([rule(model) for rule in rules])[1])
        origin = np.zeros(space.size)
        state = {
            "backlog": backlog,
            "generation": 0,
            "sigma": 0.15 if start else 0.3,
            "mean": origin,
            "average": origin,
        }
        if start:
            state |= {f"start_{name}": start[name] for name in ("bias", "near", "far")}
        else:
            state["start"] = self._pilots([LearnedField(model, space.arrays(s, origin)) for s in space.starts()])[0]
        return {name: np.array(value) for name, value in state.items()}

    def learn(self, progress: float) -> int:
        points, model = self.search.ask(), self.model
        # Short runs are enough while candidates differ widely; telling close ones apart takes longer ones.
        share = _GROWTH**progress * (1 - 1 / _GROWTH) / math.log(_GROWTH)
        # A run that is too short rewards haste, so a small budget goes to fewer generations.
        least = max(min(self.slots // (20 * len(points)), 2_000), _SHORTEST)
        steps = max(round(0.8 * share * self.slots / (self.generations * len(points))), least)
        spent = self._refit(progress) + len(points) * (steps + steps // 4)
        value, seeds = self.value, spread(int(self.random.integers(2**62)), 1, Purpose.TRAINING)
        slots = _EVERY * max(steps // (_EVERY + _SAMPLE_COST), 8) if value else steps
        stress, unbounded = self._large_state(self.random), ~model.network.bounded

        def score(point: Array) -> tuple[float, float, float, Array]:
            rollout = Rollout(self._policy_at(point), model, seeds, self.lengths)
            leg = rollout.run(slots, _EVERY if value else 0)
            lengths, cost = rollout.states[0, : len(stress)].copy(), leg.cost[0] / slots
            controlled = value.average(leg.states[0], leg.controls[0]) if value else cost
            rollout.states[:] = model.first_states(0, stress)
            backlog = rollout.run(steps // 4).areas[0] @ unbounded / (steps // 4) if unbounded.any() else 0.0
            return cost, controlled, backlog, lengths

        costs, controlled, backlogs, lengths = map(
            np.array, zip(*parallel.run_all([partial(score, p) for p in points]), strict=True)
        )
        # Where the backlog runs away, a controlled estimate can look as good as any.
        costs = np.where(costs > np.quantile(costs, 0.25) + abs(np.quantile(costs, 0.25)), costs, controlled)
        scores = np.arcsinh(1e6 * costs) + _STRESS * np.log1p(backlogs)  # asinh: a log that allows costs <= 0
        self.lengths = lengths[np.argmin(scores)] * (lengths[np.argmin(scores)].sum() < self.space.radius)
        self.lengths = self.lengths if self.lengths.any() else model.network.initial
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cma warns of equal scores, which are usual at the optimum
            self.search.tell(points, scores.tolist())
        self.search.sigma = min(self.search.sigma, 1.0)  # without a signal it would wander off
        self.state |= {
            "generation": self.state["generation"] + 1,
            "sigma": np.array(np.median(self.search.stds)),
            "mean": np.array(self.search.mean),
            "average": 0.9 * self.state["average"] + 0.1 * self.search.mean,  # less noisy than the mean
        }
        return spent

    def _refit(self, progress: float) -> int:
        """Now and then, fit the value function of the present policy. Returns the steps taken."""
        network = self.model.network
        samples = min(self.slots // (5 * _REFITS * 10 * (_EVERY + 2 * _SAMPLE_COST)), 30_000)
        small = network.events == "exclusive" and network.num_queues + network.num_activities <= _CONTROLLED_SIZE
        if not small or samples < 1_000 or progress < max(self.fitted + 1 / _REFITS, 0.1):
            return 0
        seeds, every = spread(int(self.random.integers(2**62)), 10, Purpose.TRAINING), 4 * _EVERY + 1
        rollout = Rollout(self._policy_at(self.state["mean"]), self.model, seeds, self.lengths)
        leg = rollout.run(samples * every, every)
        stable = rollout.states[:, : network.num_queues].sum(axis=1).max() < self.space.radius
        self.value = ValueFunction.fit(self.model, leg.states, leg.controls, terms=80) if stable else None
        self.fitted = progress
        return 10 * samples * (every + 2 * _SAMPLE_COST)

    def policy(self) -> LearnedField:
        return self._policy_at(self.state["average"])

    def traps(self) -> int:
        """From how many of some large backlogs the current policy fails to drain."""
        network, policy, radius = self.model.network, self.policy(), self.space.radius
        doors = network.sparse_C[list(network.doors)].multiply(network.mean_completions).toarray()
        inflow = network.mean_arrivals.sum() + doors.max(axis=1).sum()
        if network.bounded.all() or not inflow:
            return 0
        slots = math.ceil(3 * radius / (inflow * max(1 / (self.model.load or 1) - 1, 0.02)))
        if not slots <= self.slots / 300:  # too dear to ask within this budget
            return 0
        random, seeds = np.random.default_rng(self.seed), spread(self.seed, 8, Purpose.VALIDATION)
        (rollout := Rollout(policy, self.model, seeds, [self._large_state(random) for _ in seeds])).run(slots)
        return int((rollout.run(slots // 4 + 1).areas @ ~network.bounded / (slots // 4 + 1) > radius / 2).sum())

    def _policy_at(self, point: Array) -> LearnedField:
        return LearnedField(self.model, self.space.arrays(self.start, point))

    def _large_state(self, random: np.random.Generator) -> Array:
        """A random state at the radius, made by arrivals and completions so that joins can empty it."""
        network, radius = self.model.network, self.space.radius
        if (self.space.source.sum(axis=1) > 1).any():
            shares = network.arrival_rates / (network.arrival_rates.sum() or 1)
            x = np.round(shares * radius * random.uniform(0.2, 1)).astype(np.int64)
            for j in random.permutation(np.flatnonzero((network.B < 0).any(axis=0))):
                takes = network.B[:, j] < 0
                x += network.B[:, j] * random.integers((x[takes] // -network.B[takes, j]).min() + 1)
        else:
            x = np.round(random.dirichlet(np.full(network.num_queues, 0.5)) * radius).astype(np.int64)
        return np.where(network.bounded, network.initial, x)
