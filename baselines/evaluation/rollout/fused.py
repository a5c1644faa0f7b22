"""Rollouts of one of our policies on all cores, which evaluation and training are built on.

They are called fused because the policy's rule and the law run in one compiled loop, which does not return to Python
between slots. Each thread runs some of the replications, so the results do not depend on the number of threads.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from baselines.evaluation.agent import Agent
from baselines.evaluation.rollout import general
from baselines.evaluation.rollout.classic_fields import as_field_policy
from baselines.evaluation.rollout.event_skipping import Tracker, make_tracker, run_events
from baselines.evaluation.rollout.state import AREA, ARRIVALS, COST, DONE, STOP, RolloutState
from baselines.evaluation.rollout.stations import make_stations
from baselines.evaluation.rollout.transition_cache import TransitionCache, make_transition_cache
from baselines.infrastructure import parallel
from baselines.policy.base import Policy, Rule, stream_key
from baselines.policy.call_log import NO_FUNCTION
from baselines.policy.user_function import UserFunction
from baselines.policy.verification import Verifier
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.shortcuts import IDLE_EVENTS
from crw_gym.jit import bind, pack, scratch, with_own_scratch
from crw_gym.law.distributions import key_of, make_guide
from crw_gym.law.state import ARRIVED, CONTROL, num_counts


class Segment(NamedTuple):
    """What each of n replications did in a run of consecutive slots."""

    cost: Array  # (n,) holding costs and charges
    area: Array  # (n,) the total backlog, summed over the slots
    counts: Array  # (n, K) the arrivals, the losses, and then the events of the law's `Counters`
    areas: Array  # (n, m) each queue's length, summed over the slots
    states: Array  # (n, samples, state size) the states at the start of the sampled slots
    controls: Array  # (n, samples, l) and the controls in them
    displaced: Array | float = 0.0  # (n, m) the change of the queue lengths that a wrapper made between slots

    @property
    def arrivals(self) -> Array:
        return self.counts[:, ARRIVED]


def fuses(agent: Agent, model: Model) -> TypeGuard[Policy]:
    """Whether the agent can be run in a `Rollout`: it is our policy, not overridden, and its rule fits this model."""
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
    """What a rule assumes beyond the network's structure: which queues are contended, and where x holds the modes."""
    law = model.law()
    modes = law.extensions and law.extensions.modes
    places = [modes.observed, modes.clock, modes.stays.value] if modes else []
    return [np.array(len(places)), *law.claims, *places]


@lru_cache(maxsize=8)  # training evaluates one model thousands of times, and must compile its cost only once
def _user_cost(model: Model) -> UserFunction | None:
    function = model.cost_function
    return UserFunction("cost_function", function, model.network.num_queues, 1) if callable(function) else None


@lru_cache(maxsize=8)
def _event_guide(model: Model) -> Array:
    return make_guide(model.law().alias_tables, 0)


class Rollout:
    """One replication for each of n seeds, which every call of `run` takes further.

    Args:
        policy: A policy for which `fuses(policy, model)` holds.
        model: The network, law and cost to simulate.
        seeds: A replication has the trajectory that an environment has after `reset(seed=seed)`.
        start: The (m,) or (n, m) queue lengths at the start, by default the network's own.
        by_job: Use `JobStreams` where the network and the policy allow it. The runs then have the right distribution,
            but not the trajectories of their seeds.

    Attributes:
        states: The (n, state size) present states.
        total: The (n,) costs so far, added slot by slot so that they round as when stepping an environment. Set it
            to zero after a warm-up.
        slot: The number of slots run so far.
    """

    def __init__(
        self, policy: Policy, model: Model, seeds: Sequence[int], start: ArrayLike | None = None, by_job: bool = False
    ) -> None:
        policy = as_field_policy(policy, model)
        self.policy, self.model, self.by_job = policy, model, by_job
        self.slot, n = 0, len(seeds)
        streams = [stream_key(seed ^ policy.stream_seed) if policy.randomised else 0 for seed in seeds]
        self._keys = np.column_stack([[key_of(seed) for seed in seeds], streams])
        self.states = model.first_states(self._keys[:, 0], start)
        self._sums = np.zeros((n, ARRIVALS + num_counts(model.law())))
        self._areas = np.zeros((n, model.network.num_queues))
        self.total = self._sums[:, COST]
        rule, row_groups = policy.fused_rule(), np.array_split(np.arange(n), min(parallel.cores(), n))
        self._threads = [self.new_thread(with_own_scratch(rule), slice(rows[0], rows[-1] + 1)) for rows in row_groups]
        self._verifier = Verifier(*[(thread.unpacked_rule, thread.state) for thread in self._threads])

    def new_thread(self, rule: Rule, rows: slice) -> "RolloutThread":
        """What runs these replications."""
        return RolloutThread(self, rule, rows)

    def thread_state(self, rows: slice) -> RolloutState:
        """Views of these replications' arrays, with new scratch space for the thread that runs them."""
        model, user_cost, m = self.model, _user_cost(self.model), self.model.network.num_queues
        return RolloutState(
            keys=self._keys[rows],
            states=self.states[rows],
            sums=self._sums[rows],
            areas=self._areas[rows],
            weights=model.cost_weights(),
            hook=user_cost.log(fused=True) if user_cost else NO_FUNCTION,
            guide=_event_guide(model),
            skips_idle_events=IDLE_EVENTS.applies_to(model),
            x=scratch(model.state_size),
            previous=scratch(model.state_size),
            u=scratch(model.network.num_activities, CONTROL),
            area=scratch(m, np.float64),
            point=scratch(m, np.float64),
            value=scratch(1, np.float64),
            signals=scratch(2),
        )

    def run(self, slots: int, every: int = 0, report_progress: Callable[[int], None] = lambda done: None) -> Segment:
        """Run that many more slots. With `every`, which must divide them, one slot in that many is sampled."""
        return self.run_segments([slots], every, report_progress)[0][0]

    def run_segments(
        self, lengths: list[int], every: int, report_progress: Callable[[int], None]
    ) -> list[tuple[Segment, Array]]:
        """Run consecutive segments of these lengths, and return each with the (n, state size) states at its end.

        A thread runs all its segments in one go, because waking a thread is slow.
        """
        model, n, threads, ends = self.model, len(self.states), self._threads, self.slot + np.cumsum(lengths)
        shapes = [(n, slots // every if every else 0) for slots in lengths]
        samples = [np.empty((*shape, model.state_size), np.int64) for shape in shapes]
        controls = [np.empty((*shape, model.network.num_activities), CONTROL) for shape in shapes]
        live, totals = (self._sums, self._areas, self.states), [self.total.copy()]
        initial = [array.copy() for array in live] if self._verifier else []
        snapshots = [[np.empty_like(array) for array in live] for _ in lengths]

        def work(rows: slice, jobs: list[Callable[[], bool]]) -> bool:
            for job, copies in zip(jobs, snapshots, strict=True):
                if not job():
                    return False
                for copy, array in zip(copies, live, strict=True):
                    copy[rows] = array[rows]
            return True

        def poll() -> None:
            report_progress(sum(int(thread.state.signals[DONE]) for thread in threads))

        def stop() -> None:
            for thread in threads:
                thread.state.signals[STOP] = 1

        segments = list(zip((ends - lengths).tolist(), ends.tolist(), samples, controls, strict=True))
        jobs = [partial(work, thread.rows, [thread.job(*segment) for segment in segments]) for thread in threads]
        finished = parallel.run_all(jobs, poll, stop)
        if not self._verifier.accepts(n * sum(lengths), all(finished)):
            # A user's function was wrong when compiled. It runs in Python from now on, and the slots are run again.
            for array, copy in zip(live, initial, strict=True):
                array[:] = copy
            for thread in threads:
                thread.clear(self)
            return self.run_segments(lengths, every, report_progress)
        if not all(finished):
            x = threads[finished.index(False)].state.x
            if user_cost := _user_cost(model):
                user_cost.explain(x[: model.network.num_queues])
            self.policy.explain_failure(x)
        self.slot, results = int(ends[-1]), []
        for (sums, areas, states), sampled, played in zip(snapshots, samples, controls, strict=True):
            cost = sums[:, COST] - totals[-1]
            results.append((Segment(cost, sums[:, AREA], sums[:, ARRIVALS:], areas, sampled, played), states))
            totals.append(sums[:, COST])
        return results


class RolloutThread:
    """The replications that one thread runs, with its own copy of everything that their kernel writes to."""

    def __init__(self, rollout: Rollout, rule: Rule, rows: slice) -> None:
        self.rows, self.state, law = rows, rollout.thread_state(rows), rollout.model.law()
        self.law, self.rule, self.packed = pack(law), pack(rule), pack(self.state)
        self.unpacked_rule = rule
        self._counts = law.extensions.counters.counts if law.extensions else np.zeros(0)
        self._choose_loop(rollout)

    def clear(self, rollout: Rollout) -> None:
        """Forget all cached transitions and partial sums, before slots are run again."""
        self.state.area[:] = 0
        self._choose_loop(rollout)

    def _choose_loop(self, rollout: Rollout) -> None:
        policy, model = rollout.policy, rollout.model
        self.loop: Callable[..., bool]
        self.unpacked_workspace: Tracker | TransitionCache
        if policy.decides_locally and make_stations(policy.env_model) and (stations := make_stations(model)):
            by_job = rollout.by_job and not policy.randomised
            self.loop, self.unpacked_workspace = run_events, make_tracker(model, stations, by_job)
        else:
            self.loop, self.unpacked_workspace = general.run_slots, make_transition_cache(model, not policy.randomised)
        self.workspace = pack(self.unpacked_workspace)

    def job(self, first: int, last: int, samples: Array, controls: Array) -> Callable[[], bool]:
        """A function that runs the slots from `first` up to `last`, and returns whether it got there.

        The kernels are compiled here, in the calling thread, where Ctrl-C can interrupt that.
        """
        samples, controls, streams = samples[self.rows], controls[self.rows], self.state.keys[:, 1].copy()
        controls[..., 0] = general.UNKNOWN
        sampled = (samples, controls) if self.loop is general.run_slots else (samples,)
        steps: list[tuple] = [(self.loop, self.law, self.rule, self.packed, self.workspace, first, last, *sampled)]
        if samples.size:
            every = (last - first) // samples.shape[1]
            steps.append((general.decide_samples, self.law, self.rule, streams, first, every, samples, controls))
        calls = [partial(bind(*step), *step[1:]) for step in steps]
        self.state.signals[:] = self._counts[:] = 0  # a segment that failed may have left some
        return lambda: all(call() for call in calls)
