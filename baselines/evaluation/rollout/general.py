"""The compiled loop that fuses any policy's rule with the law."""

import numpy as np

from baselines.evaluation.rollout import transition_cache
from baselines.evaluation.rollout.state import COST, DONE, STOP, STRETCH, RolloutState, copy, hand_in, measure
from baselines.evaluation.rollout.transition_cache import TransitionCache, age, flush, in_use, number
from baselines.policy.base import Rule
from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel, short_range
from crw_gym.law.admissibility import blocked
from crw_gym.law.distributions import joint_outcome, slot_rng
from crw_gym.law.slot import apply_event, due_event
from crw_gym.law.state import Extensions, Law


@inline
def _needs_server(extensions: Extensions | None, event: int, size: int) -> bool:
    """Whether nothing at all happens in a slot with this event, unless its activity runs."""
    if extensions is None:
        return event >= 0
    return 0 <= event < size and extensions.dispatcher[event] < 0 and len(extensions.modes.moving) == 0


@kernel
def walk(
    law: Law, rule: Rule, walker: RolloutState, memo: TransitionCache, first: int, last: int, samples: Array
) -> bool:
    """Run each replication from slot `first` to `last`, and fill its row of `samples` at equal distances."""
    x, u, areas, signals = walker.x, walker.u, walker.area, walker.signals
    every = (last - first) // samples.shape[1] if samples.shape[1] else 0
    for row in range(len(walker.keys)):
        key, stream, t, taken = walker.keys[row, 0], walker.keys[row, 1], first, 0
        copy(walker.states[row], x)
        price, backlog = measure(walker, x)
        total, area, state, arrivals, lost, decided = walker.sums[row, COST], 0.0, 0, 0, 0, False
        while t < last:
            if signals[STOP]:
                return False
            if taken < samples.shape[1] and t == first + taken * every:
                copy(x, samples[row, taken])
                taken += 1
            before, limit = t, min(first + taken * every if taken < samples.shape[1] else last, t + STRETCH)
            if state:  # follow the remembered chain as far as it goes
                facts, visited = memo.facts, memo.status[transition_cache.VISITED]
                while t < limit:
                    fall = Index(joint_outcome(law.alias_tables, slot_rng(key, t)))
                    if not memo.successor[Index(state), fall]:
                        break
                    state, t = memo.successor[Index(state), fall], t + 1
                    total += facts[Index(state), transition_cache.COST]
                    area += facts[Index(state), transition_cache.BACKLOG]
                    if facts[Index(state), transition_cache.VISITS] == 0:
                        memo.visited[visited], visited = state, visited + 1
                    facts[Index(state), transition_cache.VISITS] += 1
                    arrivals += memo.arrivals[fall]
                memo.status[transition_cache.VISITED] = visited
                price, backlog, decided = (
                    facts[state, transition_cache.COST],
                    int(facts[state, transition_cache.BACKLOG]),
                    False,
                )
                copy(memo.states[state], x)
            elif law.exclusive:  # pass over the slots whose event finds its activity idle
                while t < limit:
                    event = due_event(law, slot_rng(key, t))
                    if not _needs_server(law.extensions, event, len(u)) or (
                        u[event] if decided else not blocked(law, x, event)
                    ):
                        break
                    t, total, area = t + 1, total + price, area + backlog
                for i in short_range(0, len(areas)):
                    areas[i] += (t - before) * x[i]
            if t < limit:  # ask the policy and the law
                rng = slot_rng(key, t)
                event = due_event(law, rng) if law.exclusive else 0  # an arrival needs no decision
                if event >= 0 and not decided and not rule.decide(law, x, slot_rng(stream, t), u):
                    return False
                still = law.exclusive and _needs_server(law.extensions, event, len(u)) and not u[event]
                decided = still and stream == 0  # u stands until x changes, unless the policy is randomised
                arrived, dropped, charge = apply_event(law, law.extensions, x, u, event, rng)
                if not still:
                    price, backlog = measure(walker, x)
                if not abs(price) < np.inf:
                    return False
                t, total, area = t + 1, total + (price + charge), area + backlog
                arrivals, lost = arrivals + arrived, lost + dropped
                for i in short_range(0, len(areas)):
                    areas[i] += x[i]
                if in_use(memo):
                    previous, state = state, number(memo, x, price, areas)
                    if previous and state:
                        fall = Index(joint_outcome(law.alias_tables, rng))
                        memo.successor[previous, fall], memo.arrivals[fall] = state, arrived
            age(memo, t - before)
            signals[DONE] += t - before
        flush(memo, areas)
        hand_in(law, walker, row, total, area, arrivals, lost)
    return True


@kernel
def decide_samples(law: Law, rule: Rule, streams: Array, first: int, every: int, samples: Array, out: Array) -> bool:
    """The controls that the rule played, or would have, in the sampled states."""
    for row in range(len(samples)):
        for k in range(samples.shape[1]):
            same = k > 0 and streams[row] == 0
            for i in range(samples.shape[2] * same):
                same &= samples[row, k, i] == samples[row, k - 1, i]
            if same:
                copy(out[row, k - 1], out[row, k])
            elif not rule.decide(law, samples[row, k], slot_rng(streams[row], first + k * every), out[row, k]):
                return False
    return True
