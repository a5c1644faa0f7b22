"""The search for a learned field: CMA-ES on compiled rollouts, followed by policy iteration.

CMA-ES is an evolution strategy. In each generation it draws candidate parameter vectors, and moves its mean towards
those with the lowest simulated cost. All candidates of a generation meet common random numbers.
"""

import math
import warnings
from functools import partial

import numpy as np

from baselines.evaluation.replications import half_width
from baselines.evaluation.rollout import Rollout, Segment
from baselines.evaluation.rollout.stations import make_stations
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.evaluation.value_function import ValueFunction
from baselines.infrastructure import parallel
from baselines.learning.field.backlogs import large_state, stuck_runs
from baselines.learning.field.improvement import fit_around, improvable, proposals
from baselines.learning.field.policy import LearnedField
from baselines.learning.field.space import Arrays, FieldSpace
from baselines.policy.base import Policy
from baselines.policy.classic import CMu, Priority
from baselines.policy.maxweight import MaxWeight, PerturbedMaxWeight
from crw_gym.checks import Array
from crw_gym.env.model import Model

MAX_QUEUES, MAX_ACTIVITIES = 200, 1_000
_GROWTH = 8  # the last generation's runs are this many times longer than the first's
_DRAIN_WEIGHT = 0.01  # the weight of a run from a large backlog, which exposes states that a field never leaves
_SHORTEST = 100  # slots in a run
_DELAYS = 40  # mean delays in a run, if the budget allows
# The number of queues and activities up to which control variates pay, and the cost of one drift, in slots.
_CONTROL_VARIATES, _CONTROL_VARIATES_POOLS = (16, 28), (64, 2)  # with pools a slot is slow anyway
_EVERY = 3  # slots between samples
_STRIDE = 13  # slots between the samples of a fit
_LARGE_POOL = 20  # servers, from which on most packets in a queue are in service
_REFITS = 8  # of the value function, in the whole search
_SEARCH_SHARE = 0.7  # of the budget, where policy iteration can take the rest


class FieldSearch:
    """The learner of `train(env, "field")`, with the interface of `training.Learner`.

    A step of the budget is one simulated slot. Computing the drift for a control variate counts as `drift_cost` steps.
    """

    VALIDATION_SHARE = 0.015

    def __init__(self, model: Model, seed: int, slots: int, state: Arrays | None, start: Arrays | None = None) -> None:
        """`slots` is about how many the whole search may simulate. `state` resumes a search, and `start` gives the
        first field.
        """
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
        self.space = FieldSpace(network, float(self.state["backlog"]), self.state.get("usual"))
        given = {name: self.state[f"start_{name}"] for name in ("bias", "near", "far") if f"start_{name}" in self.state}
        self.start = given or self.space.starts()[int(self.state["start"])]
        self.random = np.random.default_rng([seed, int(self.state["generation"])])
        self.generations = min(60 + 4 * self.space.size, 300)
        self.value: ValueFunction | None = None
        self.fitted, self.lengths = -1.0, network.initial  # the progress at the last fit, and a typical state
        largest, self.drift_cost = _CONTROL_VARIATES_POOLS if model.coding.pooled else _CONTROL_VARIATES
        small = network.num_queues + network.num_activities <= largest
        samples = min(slots // (5 * _REFITS * 10 * (_EVERY + 2 * self.drift_cost)), 30_000)
        self.samples = samples if small and samples >= 1_000 else 0  # in each run of a fit
        self.improves = self.samples and improvable(model)
        options = {
            "popsize": 2 * math.ceil(2 + 1.5 * math.log(self.space.size + 1)),
            "CMA_diagonal": self.space.size > 60,
            "randn": lambda *shape: self.random.standard_normal(shape),
            "seed": math.nan,  # leaves NumPy's global generator alone
            "verbose": -9,
        }
        self.search = cma.CMAEvolutionStrategy(self.state["mean"], float(self.state["sigma"]), options)

    def _pilots(self, policies: list[Policy]) -> tuple[int, Array]:
        """The index of the policy that is cheapest in the later half of a short run, and its mean lengths there."""
        slots, seeds = (
            max(self.slots // (100 * len(policies)), _SHORTEST) // 2,
            derive_seeds(self.seed, 1, Purpose.PILOT),
        )

        def later_half(policy: Policy) -> tuple[float, Array]:
            (rollout := Rollout(policy, self.model, seeds, by_job=True)).run(slots)
            segment = rollout.run(slots)
            return segment.cost[0], segment.areas[0] / slots

        runs = parallel.run_all([partial(later_half, policy) for policy in policies])
        return (best := int(np.argmin([cost for cost, _ in runs]))), runs[best][1]

    def _first_state(self, start: Arrays | None) -> Arrays:
        """Find the scale of the backlog under classic rules, and choose the field from which the search starts."""
        model = self.model
        rules = [MaxWeight, Priority, CMu] if model.network.takes.sum(axis=0).all() else [PerturbedMaxWeight]
        lengths = self._pilots([rule(model) for rule in rules])[1]
        space = FieldSpace(model.network, backlog := lengths.sum())
        origin = np.zeros(space.size)
        state = {
            "backlog": backlog,
            "generation": 0,
            "sigma": 0.15 if start else 0.5 if make_stations(model) else 0.3,
            "mean": origin,
            "average": origin,
        }
        if model.network.servers.max(initial=1) >= _LARGE_POOL and model.network.preemptive.all():
            state["usual"] = lengths
        if start:
            state |= {f"start_{name}": start[name] for name in ("bias", "near", "far")}
        else:
            state["start"] = self._pilots([LearnedField(model, space.arrays(s, origin)) for s in space.starts()])[0]
        return {name: np.array(value) for name, value in state.items()}

    def learn(self, progress: float) -> int:
        """Run one generation of CMA-ES, or late in the budget one step of policy iteration. Returns the steps taken."""
        if self.improves and progress >= _SEARCH_SHARE:
            return self._improve()
        points, model = self.search.ask(), self.model
        # Short runs are enough while candidates differ widely; telling close ones apart takes longer ones.
        share = _GROWTH**progress * (1 - 1 / _GROWTH) / math.log(_GROWTH)
        # A run that is too short favours myopic fields, so a small budget goes to fewer generations.
        wanted = max(_DELAYS * float(self.state["backlog"]) / (model.network.inflow or math.inf), 2_000)
        least = max(min(self.slots // (50 * len(points)), round(wanted)), _SHORTEST)
        steps = max(round(0.8 * share * self.slots / (self.generations * len(points))), least)
        spent = self._refit(progress) + len(points) * (steps + steps // 4)
        value, seeds = self.value, self._seeds(1)
        slots = _EVERY * max(steps // (_EVERY + self.drift_cost), 8) if value else steps - steps // 4
        large, unbounded = large_state(model.network, self.space.radius, self.random), ~model.network.bounded

        def score(point: Array) -> tuple[float, float, float, Array]:
            """A candidate's plain cost, its control-variate estimate, its backlog from a large start, and its last
            state.
            """
            rollout = Rollout(self._policy_at(point), model, seeds, self.lengths, by_job=True)
            if not value:  # a warm-up, or a poor candidate would profit from the state that a better one left
                rollout.run(steps - slots)
            segment = rollout.run(slots, _EVERY if value else 0)
            lengths, cost = rollout.states[0, : len(large)].copy(), segment.cost[0] / slots
            corrected = value.average(segment.states[0], segment.controls[0]) if value else cost
            rollout.states[:] = model.first_states(0, large)
            backlog = rollout.run(steps // 4).areas[0] @ unbounded / (steps // 4) if unbounded.any() else 0.0
            return cost, corrected, backlog, lengths

        costs, corrected, backlogs, lengths = map(
            np.array, zip(*parallel.run_all([partial(score, p) for p in points]), strict=True)
        )
        # Where the backlog runs away, a control-variate estimate can look as good as any.
        costs = np.where(costs > np.quantile(costs, 0.25) + abs(np.quantile(costs, 0.25)), costs, corrected)
        scores = np.arcsinh(1e6 * costs) + _DRAIN_WEIGHT * np.log1p(backlogs)  # asinh: a log that allows costs <= 0
        self.lengths = lengths[np.argmin(scores)] * (lengths[np.argmin(scores)].sum() < self.space.radius)
        self.lengths = self.lengths if self.lengths.any() else model.network.initial
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cma warns of equal scores, which are usual at the optimum
            self.search.tell(points, scores.tolist())
        self.search.sigma = min(self.search.sigma, 1.0)  # where all scores are alike, the step size would grow for ever
        self.state |= {
            "generation": self.state["generation"] + 1,
            "sigma": np.array(np.median(self.search.stds)),
            "mean": np.array(self.search.mean),
            "average": 0.9 * self.state["average"] + 0.1 * self.search.mean,  # less noisy than the mean
        }
        return spent

    def _refit(self, progress: float) -> int:
        """Now and then, fit the present policy's value function for use as a control variate. Returns the steps taken.

        Networks of separate stations get none, because giving each job its own random numbers reduces their variance
        more.
        """
        if self.model.network.events != "exclusive" or make_stations(self.model):
            return 0
        if not self.samples or progress < max(self.fitted + 1 / _REFITS, 0.1):
            return 0
        segment, self.fitted = self._sample(self.state["mean"], self._seeds(10)), progress
        self.value = ValueFunction.fit(self.model, segment.states, segment.controls, terms=80) if segment else None
        return 10 * self.samples * (_STRIDE + 2 * self.drift_cost)

    def _improve(self) -> int:
        """Take the best field that policy iteration proposes, if its estimated cost on other seeds is clearly lower."""
        network, points = self.model.network, [self.state["average"]]
        if segment := self._sample(points[0], self._seeds(10)):
            value, seeds = fit_around(self.policy(), segment.states, self.random), self._seeds(6)
            far = [large_state(network, size, self.random) for size in np.linspace(0.2, 1, 300) * self.space.radius]
            with parallel.one_blas_thread():
                points += proposals(self._policy_at, points[0], value, np.concatenate(segment.states), np.array(far))

            def costs(point: Array) -> list[float]:
                segment = self._sample(point, seeds)
                return (
                    list(map(value.average, segment.states, segment.controls)) if segment else [math.nan] * len(seeds)
                )

            results = np.array(parallel.run_all([partial(costs, point) for point in points]))
            upper_bounds = [changes.mean() + half_width(changes, 0.6) for changes in results - results[0]]
            best = points[np.argmin(np.nan_to_num(upper_bounds))]
            if best is not points[0] and self._failures_at(best) <= self.failures_to_drain():
                self.state["average"] = best
        self.state["generation"] = self.state["generation"] + 1
        return (14 + 6 * len(points)) * self.samples * (_STRIDE + self.drift_cost)

    def _seeds(self, count: int) -> list[int]:
        return derive_seeds(int(self.random.integers(2**62)), count, Purpose.TRAINING)

    def _sample(self, point: Array, seeds: list[int]) -> Segment | None:
        """Sampled runs of the field at this point, or None if any ends with a backlog beyond the radius."""
        rollout = Rollout(self._policy_at(point), self.model, seeds, self.lengths, by_job=True)
        segment = rollout.run(self.samples * _STRIDE, _STRIDE)
        return segment if rollout.states[:, : len(self.lengths)].sum(axis=1).max() < self.space.radius else None

    def policy(self) -> LearnedField:
        return self._policy_at(self.state["average"])

    def failures_to_drain(self) -> int:
        return self._failures_at(self.state["average"])

    def _failures_at(self, point: Array) -> int:
        return stuck_runs(self._policy_at(point), self.space.radius, 8, self.slots / 300, self.seed)

    def finish(self, best: LearnedField) -> LearnedField:
        """Shrink the radius if the best field gets stuck on its way down from a large backlog.

        MaxWeight plays beyond the radius, so it then brings the backlog further down before the field takes over.
        """
        for share in (1, 0.6, 0.4):
            field = LearnedField(self.model, best.arrays | {"radius": np.array(share * self.space.radius)})
            if not stuck_runs(field, 2.5 * self.space.radius, 4, self.slots / 100, self.seed):
                field.origin = best.origin
                return field
        return best

    def _policy_at(self, point: Array) -> LearnedField:
        return LearnedField(self.model, self.space.arrays(self.start, point))
