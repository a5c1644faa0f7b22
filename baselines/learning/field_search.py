"""CMA-ES over scheduling fields, on fused rollouts under common random numbers."""

import math
import warnings
from functools import partial

import numpy as np

from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.learning.field_space import FieldSpace
from baselines.learning.learned_field import LearnedField
from baselines.plumbing import parallel
from baselines.policy.classic import CMu, Priority
from baselines.policy.maxweight import MaxWeight
from crw_gym.checks import Array
from crw_gym.env.model import Model

MAX_QUEUES, MAX_ACTIVITIES = 200, 1_000
_GENERATIONS = 300
_GROWTH = 8  # the last generation's runs are this many times longer than the first's
_STRESS = 0.01  # the weight of a run from a large backlog, which is there to expose states that trap


class FieldSearch:
    """A learner, as `training.Learner` describes. A step is one simulated slot."""

    VALIDATION_SHARE = 0.015

    def __init__(self, model: Model, seed: int, slots: int, state: dict[str, Array] | None) -> None:
        """`slots` is about how many the whole search may simulate."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cma

        network = model.network
        if network.num_queues > MAX_QUEUES or network.num_activities > MAX_ACTIVITIES:
            raise ValueError(
                f"A field is learned for at most {MAX_QUEUES} queues and {MAX_ACTIVITIES:,} activities, "
                f"not for {network}. Use one of the MaxWeight policies there."
            )
        self.model, self.seed, self.slots = model, seed, slots
        self.state = state or self._first_state()
        self.space = FieldSpace(network, float(self.state["backlog"]))
        self.start = self.space.starts()[int(self.state["start"])]
        self.random = np.random.default_rng([seed, int(self.state["generation"])])
        options = {
            "popsize": 2 * math.ceil(2 + 1.5 * math.log(self.space.size)),
            "CMA_diagonal": self.space.size > 60,
            "randn": lambda *shape: self.random.standard_normal(shape),
            "seed": math.nan,  # leaves NumPy's global generator alone
            "verbose": -9,
        }
        self.search = cma.CMAEvolutionStrategy(self.state["mean"], float(self.state["sigma"]), options)

    def _first_state(self) -> dict[str, Array]:
        model = self.model
        pilot = RunPlan(max(self.slots // 2_000, 1_000), 4, 0, self.seed, Purpose.PILOT)
        classic = min((pilot.run(rule(model), model) for rule in (MaxWeight, Priority, CMu)), key=lambda e: e.mean_cost)
        space = FieldSpace(model.network, backlog := classic.mean_queues.sum())
        origin = np.zeros(space.size)
        costs = [
            pilot.run(LearnedField(model, space.arrays(start, origin)), model).mean_cost for start in space.starts()
        ]
        state = {"backlog": backlog, "start": np.argmin(costs), "generation": 0, "sigma": 0.3}
        return {name: np.array(value) for name, value in state.items()} | {"mean": origin, "average": origin}

    def learn(self, progress: float) -> int:
        points = self.search.ask()
        # Short runs are enough while candidates differ widely; telling close ones apart takes longer ones.
        share = _GROWTH**progress * (1 - 1 / _GROWTH) / math.log(_GROWTH)
        slots = max(round(0.8 * share * self.slots / (_GENERATIONS * len(points))), 1_000)
        seed, stress = int(self.random.integers(2**62)), self._large_state(self.random)
        usual, short = (
            RunPlan(slots, 1, 0, seed, Purpose.TRAINING),
            RunPlan(slots // 4, 1, 0, seed, Purpose.TRAINING),
        )

        def score(point: Array) -> float:
            policy = self._policy_at(point)
            backlog = short.run(policy, self.model, start=stress).mean_queues.sum()
            cost = usual.run(policy, self.model).mean_cost
            return math.asinh(1e6 * cost) + _STRESS * math.log1p(backlog)  # asinh: a log that allows costs <= 0

        scores = parallel.run_all([partial(score, point) for point in points])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cma warns of equal scores, which are usual at the optimum
            self.search.tell(points, scores)
        self.search.sigma = min(self.search.sigma, 1.0)  # without a signal it would wander off
        self.state |= {
            "generation": self.state["generation"] + 1,
            "sigma": np.array(np.median(self.search.stds)),
            "mean": np.array(self.search.mean),
            "average": 0.9 * self.state["average"] + 0.1 * self.search.mean,  # less noisy than the mean
        }
        return len(points) * (usual.slots + short.slots)

    def policy(self) -> LearnedField:
        return self._policy_at(self.state["average"])

    def traps(self) -> int:
        """From how many of some large backlogs the current policy fails to drain."""
        model, policy, radius = self.model, self.policy(), self.space.radius
        spare = model.network.mean_arrivals.sum() * max(1 / model.load - 1, 0.02)  # packets per slot
        slots = math.ceil(3 * radius / spare)
        if slots > self.slots / 300:  # too dear to ask within this budget
            return 0
        protocol = RunPlan(math.ceil(slots / 4), 1, slots, self.seed, Purpose.VALIDATION)
        random = np.random.default_rng(self.seed)
        runs = parallel.run_all(
            [partial(protocol.run, policy, model, start=self._large_state(random)) for _ in range(8)]
        )
        return sum(run.mean_queues.sum() > radius / 2 for run in runs)

    def _policy_at(self, point: Array) -> LearnedField:
        return LearnedField(self.model, self.space.arrays(self.start, point))

    def _large_state(self, random: np.random.Generator) -> Array:
        """A random state at the radius, made by arrivals and completions so that joins can empty it."""
        network = self.model.network
        x = np.zeros(network.num_queues, np.int64)
        if (self.space.source.sum(axis=1) > 1).any():
            shares = network.arrival_rates / network.arrival_rates.sum()
            x += np.round(shares * self.space.radius * random.uniform(0.2, 1)).astype(np.int64)
            for j in random.permutation(np.flatnonzero((network.B < 0).any(axis=0))):
                takes = network.B[:, j] < 0
                x += network.B[:, j] * random.integers((x[takes] // -network.B[takes, j]).min() + 1)
            return x
        return np.round(random.dirichlet(np.full(len(x), 0.5)) * self.space.radius).astype(np.int64)
