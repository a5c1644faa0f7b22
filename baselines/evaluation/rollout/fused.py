"""Fused rollouts: a policy's rule and the law in one compiled loop, on all cores."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from baselines.evaluation.agent import Agent
from baselines.evaluation.rollout import general
from baselines.evaluation.rollout.event_skipping import hop, make_ledger
from baselines.evaluation.rollout.state import AREA, ARRIVALS, COST, DONE, STOP, RolloutState
from baselines.evaluation.rollout.stations import make_stations
from baselines.evaluation.rollout.transition_cache import make_memo
from baselines.infrastructure import parallel
from baselines.policy.base import Policy, Rule, stream_key
from baselines.policy.call_log import NO_FUNCTION
from baselines.policy.user_function import UserFunction
from baselines.policy.verification import Verifier
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import bind, pack, scratch, with_own_scratch
from crw_gym.law.distributions import key_of
from crw_gym.law.state import ARRIVED, CONTROL, num_counts


class Segment(NamedTuple):
    """Sums over some slots, for each of n replications."""

    cost: Array  # (n,)
    area: Array  # (n,) of the backlog
    counts: Array  # (n, K) the arrivals, the losses, and then the events of the law's `Counters`
    areas: Array  # (n, m) of each queue
    states: Array  # (n, samples, state size) at the start of the sampled slots
    controls: Array  # (n, samples, l) and the controls in them
    displaced: Array | float = 0.0  # (n, m) the change of the queue lengths that a wrapper made between slots

    @property
    def arrivals(self) -> Array:
        return self.counts[:, ARRIVED]


def fuses(agent: Agent, model: Model) -> TypeGuard[Policy]:
    """Whether the agent's compiled rule is what it would play in this model."""
    if not isinstance(agent, Policy) or {"predict", "control"} & vars(agent).keys():
        return False
    own = agent.env_model
    if (type(agent).predict, type(agent).control) != (Policy.predict, Policy.control):
        return False
    return own is model or (
        (own.law_name, own.network.structure) == (model.law_name, model.network.structure)
        and all(map(np.array_equal, _layout(own), _layout(model)))
    )


def _layout(model: Model) -> list[Array]:
    """What a rule assumes beyond the structure: the claims, and where a state holds which mode, by which clock."""
    law = model.law()
    modes = (
        [law.extensions.modes.observed, law.extensions.modes.clock, law.extensions.modes.stays.value]
        if law.extensions
        else []
    )
    return [np.array(len(modes)), *law.claims, *modes]


@lru_cache(maxsize=8)  # training evaluates one model thousands of times, and must compile its cost only once
def _cost_hook(model: Model) -> UserFunction | None:
    function = model.cost_function
    return UserFunction("cost_function", function, model.network.num_queues, 1) if callable(function) else None


class Rollout:
    """One replication per seed, which `run` takes further each time.

    They start at the queue lengths `start`, by default the network's own. `states` are the present ones. `total` is
    each one's cost, added slot by slot as stepping by hand would; set it to zero after a warm-up. `by_job` asks for
    `JobStreams` where the network allows it, so that the runs have the law's chances but not a seed's trajectory.
    """

    def __init__(
        self, policy: Policy, model: Model, seeds: Sequence[int], start: ArrayLike | None = None, by_job: bool = False
    ) -> None:
        self.policy, self.model, self.by_job, self.slot, n = policy, model, by_job, 0, len(seeds)
        streams = [stream_key(seed ^ policy.stream_seed) if policy.randomised else 0 for seed in seeds]
        self._keys = np.column_stack([[key_of(seed) for seed in seeds], streams])
        self.states = model.first_states(self._keys[:, 0], start)
        self._sums = np.zeros((n, ARRIVALS + num_counts(model.law())))
        self._areas = np.zeros((n, model.network.num_queues))
        self.total = self._sums[:, COST]
        rule, shares = policy.fused_rule(), np.array_split(np.arange(n), min(parallel.cores(), n))
        self._threads = [_Thread(self, with_own_scratch(rule), slice(share[0], share[-1] + 1)) for share in shares]
        self._verifier = Verifier(*[(thread.unpacked_rule, thread.walker) for thread in self._threads])

    def walker(self, rows: slice) -> RolloutState:
        model, hook, m = self.model, _cost_hook(self.model), self.model.network.num_queues
        return RolloutState(
            keys=self._keys[rows],
            states=self.states[rows],
            sums=self._sums[rows],
            areas=self._areas[rows],
            weights=model.cost_weights(),
            hook=hook.log(fused=True) if hook else NO_FUNCTION,
            x=scratch(model.state_size),
            u=scratch(model.network.num_activities, CONTROL),
            area=scratch(m, np.float64),
            point=scratch(m, np.float64),
            value=scratch(1, np.float64),
            signals=scratch(2),
        )

    def run(self, slots: int, every: int = 0, report_progress: Callable[[int], None] = lambda done: None) -> Segment:
        """Go on for that many slots. With `every`, which must divide them, one slot in that many is sampled."""
        return self.run_segments([slots], every, report_progress)[0][0]

    def run_segments(
        self, lengths: list[int], every: int, report_progress: Callable[[int], None]
    ) -> list[tuple[Segment, Array]]:
        """Several legs, each with the states at its end. A thread runs them all at once, as waking one is slow."""
        model, n, threads, ends = self.model, len(self.states), self._threads, self.slot + np.cumsum(lengths)
        shapes = [(n, slots // every if every else 0) for slots in lengths]
        samples = [np.empty((*shape, model.state_size), np.int64) for shape in shapes]
        controls = [np.empty((*shape, model.network.num_activities), CONTROL) for shape in shapes]
        live, totals = (self._sums, self._areas, self.states), [self.total.copy()]
        initial = [array.copy() for array in live] if self._verifier else []
        kept = [[np.empty_like(array) for array in live] for _ in lengths]

        def work(rows: slice, jobs: list[Callable[[], bool]]) -> bool:
            for job, copies in zip(jobs, kept, strict=True):
                if not job():
                    return False
                for copy, array in zip(copies, live, strict=True):
                    copy[rows] = array[rows]
            return True

        def stop() -> None:
            for thread in threads:
                thread.walker.signals[STOP] = 1

        segments = list(zip((ends - lengths).tolist(), ends.tolist(), samples, controls, strict=True))
        jobs = [partial(work, thread.rows, [thread.job(*segment) for segment in segments]) for thread in threads]
        finished = parallel.run_all(
            jobs, lambda: report_progress(sum(int(t.walker.signals[DONE]) for t in threads)), stop
        )
        if not self._verifier.accepts(n * sum(lengths), all(finished)):
            for array, copy in zip(live, initial, strict=True):
                array[:] = copy
            for thread in threads:
                thread.forget(self)
            return self.run_segments(lengths, every, report_progress)
        for thread in (thread for thread, fine in zip(threads, finished, strict=True) if not fine):
            if hook := _cost_hook(model):
                hook.explain(thread.walker.x[: model.network.num_queues])
            self.policy.explain_failure(thread.walker.x)
        self.slot, results = int(ends[-1]), []
        for (sums, areas, states), sampled, played in zip(kept, samples, controls, strict=True):
            cost = sums[:, COST] - totals[-1]
            results.append((Segment(cost, sums[:, AREA], sums[:, ARRIVALS:], areas, sampled, played), states))
            totals.append(sums[:, COST])
        return results


class _Thread:
    """Some rows of a rollout, with all that their kernel writes to."""

    def __init__(self, rollout: Rollout, rule: Rule, rows: slice) -> None:
        self.rows, self.walker, law = rows, rollout.walker(rows), rollout.model.law()
        self.law, self.rule, self.packed = pack(law), pack(rule), pack(self.walker)
        self.unpacked_rule = rule
        self._counts = law.extensions.counters.counts if law.extensions else np.zeros(0)
        self.forget(rollout)

    def forget(self, rollout: Rollout) -> None:
        """Start without any remembered transitions or partial sums."""
        own, law = rollout.policy.env_model, rollout.model.law()
        self.walker.area[:] = 0
        self.loop: Callable[..., bool]
        self.notes: tuple
        if rollout.policy.decides_locally and make_stations(own) and (stations := make_stations(rollout.model)):
            self.loop, self.notes = hop, pack(make_ledger(rollout.model, stations, rollout.by_job))
        else:
            self.loop, self.notes = general.walk, pack(make_memo(law, usable=not rollout.policy.randomised))

    def job(self, first: int, last: int, samples: Array, controls: Array) -> Callable[[], bool]:
        """It is compiled here, where Ctrl-C can interrupt that."""
        samples, streams = samples[self.rows], self.walker.keys[:, 1].copy()
        steps: list[tuple] = [(self.loop, self.law, self.rule, self.packed, self.notes, first, last, samples)]
        if samples.size:
            every = (last - first) // samples.shape[1]
            steps.append(
                (general.decide_samples, self.law, self.rule, streams, first, every, samples, controls[self.rows])
            )
        calls = [partial(bind(*step), *step[1:]) for step in steps]
        self.walker.signals[:] = self._counts[:] = 0  # a leg that failed may have left some
        return lambda: all(call() for call in calls)
