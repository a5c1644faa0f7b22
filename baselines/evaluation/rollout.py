"""The fused rollout: a policy's rule and the law in one compiled loop, on all cores."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeGuard

import numpy as np

from baselines.evaluation import chain_memo as memos
from baselines.evaluation.agent import Agent
from baselines.evaluation.chain_memo import ChainMemo, age, flush, in_use, make_memo, number
from baselines.evaluation.trace import AREA, ARRIVALS, BACKLOG, COST, Trace
from baselines.plumbing import parallel
from baselines.policy.base import Policy, Rule, stream_key
from baselines.policy.user_function import UserFunction, call_user
from crw_gym.checks import Array
from crw_gym.env.model import Model, queue_cost
from crw_gym.jit import Scratch, inline, kernel, pack, scratch, with_own_scratch
from crw_gym.law.dice import key_of, outcome, slot_luck
from crw_gym.law.slot import Law, advance, blocked, due

_DONE, _STOP = range(2)
_STRETCH = 2**14  # slots between two looks at the stop flag, at most


class Cost(NamedTuple):
    weights: Array
    hook: int  # the address of the user's cost function, or 0
    point: Scratch
    value: Scratch


class Walker(NamedTuple):
    """One thread's state."""

    x: Array
    u: Array
    areas: Array  # as in `Trace`
    signals: Array  # the slots DONE, and a flag that tells it to STOP


def fuses(agent: Agent, model: Model) -> TypeGuard[Policy]:
    """Whether the agent's compiled rule is what it would play in this model."""
    if not isinstance(agent, Policy) or {"predict", "control"} & vars(agent).keys():
        return False
    own = agent.env_model
    if (type(agent).predict, type(agent).control) != (Policy.predict, Policy.control):
        return False
    return own is model or (
        own.law_name == model.law_name
        and own.network.structure == model.network.structure
        and all(map(np.array_equal, own.law().claims, model.law().claims))
    )


@lru_cache(maxsize=8)  # training evaluates one model thousands of times, and must compile its cost only once
def _cost_hook(model: Model) -> UserFunction | None:
    function = model.cost_function
    return UserFunction("cost_function", function, model.network.num_queues, 1) if callable(function) else None


def roll_out(
    policy: Policy,
    model: Model,
    seeds: Sequence[int],
    trace: Trace,
    advance_bar: Callable[[int], None] = lambda done: None,
    start: Array | int = 0,
) -> None:
    """Fill `trace` with one replication per seed, each from the state `start`."""
    m = model.network.num_queues
    hook = _cost_hook(model)
    work = scratch(m, np.float64), scratch(1, np.float64)
    cost = Cost(model.cost_weights(), hook.address(fast=True) if hook else 0, *work)
    keys = np.array(
        [(key_of(seed), stream_key(seed ^ policy.stream_seed) if policy.randomised else 0) for seed in seeds]
    )
    rule, origin = policy.fused_rule(), np.full(m, start, np.int64)
    walkers, jobs = [], []
    for share in np.array_split(np.arange(len(seeds)), min(parallel.cores(), len(seeds))):
        rows, law = slice(share[0], share[-1] + 1), model.law()
        walker = Walker(scratch(m), scratch(model.network.num_activities, np.int8), scratch(m, np.float64), scratch(2))
        memo = make_memo(law, len(share) * int(trace.edges[-1]), usable=not policy.randomised)
        args = (
            pack(law),
            pack(with_own_scratch(rule)),
            pack(with_own_scratch(cost)),
            pack(memo),
            walker,
            origin,
            trace.edges,
        )
        walkers.append(walker)
        jobs.append(partial(_walk, *args, keys[rows], trace.marks[rows]))
    _walk(*args, keys[:0], trace.marks[:0])  # compiles here, where Ctrl-C can interrupt it

    def stop() -> None:
        for walker in walkers:
            walker.signals[_STOP] = 1

    finished = parallel.run_all(jobs, lambda: advance_bar(sum(int(w.signals[_DONE]) for w in walkers)), stop)
    for walker, fine in zip(walkers, finished, strict=True):
        if not fine:
            if hook:
                hook.explain(walker.x)
            policy.explain_failure(walker.x)
        trace.areas[:] += walker.areas


@inline
def _measure(cost: Cost, x: Array) -> tuple[float, float]:
    """The cost of x, which is not finite if the user's function failed, and its backlog."""
    total, backlog = 0.0, 0
    for i in range(len(x)):
        total += queue_cost(cost.weights, i, x[i])
        backlog += x[i]
    if cost.hook:
        for i in range(len(x)):
            cost.point[i] = x[i]
        total = cost.value[0] if call_user(cost.hook, cost.point, cost.value) else np.nan
    return total, float(backlog)


@kernel
def _walk(
    law: Law,
    rule: Rule,
    cost: Cost,
    memo: ChainMemo,
    walker: Walker,
    origin: Array,
    edges: Array,
    keys: Array,
    marks: Array,
) -> bool:
    """Run replications one after the other. On failure, `walker.x` is the state at fault."""
    x, u, areas, signals = walker
    for row in range(len(keys)):
        key, stream = keys[row, 0], keys[row, 1]
        for i in range(len(x)):
            x[i] = origin[i]
        price, backlog = _measure(cost, x)
        state = t = arrivals = 0
        total, area, decided = 0.0, 0.0, False
        for block in range(len(edges) - 1):
            end, measured = edges[block + 1], 1.0 if block else 0.0
            while t < end:
                if signals[_STOP]:
                    return False
                before, limit = t, min(end, t + _STRETCH)
                if state:  # follow the remembered chain as far as it goes
                    while t < limit:
                        fall = outcome(law.dice, slot_luck(key, t))
                        successor = memo.successor[state, fall]
                        if not successor:
                            break
                        state, t = successor, t + 1
                        total += memo.facts[state, memos.COST]
                        area += memo.facts[state, memos.BACKLOG]
                        memo.facts[state, memos.VISITS] += measured
                        arrivals += memo.arrivals[fall]
                    price, backlog = memo.facts[state, memos.COST], memo.facts[state, memos.BACKLOG]
                    for i in range(len(x)):
                        x[i] = memo.states[state, i]
                    decided = False
                elif law.exclusive:  # pass over the slots whose event finds its activity idle
                    while t < limit:
                        activity = due(law, x, slot_luck(key, t))
                        if activity < 0 or (u[activity] if decided else not blocked(law, x, activity)):
                            break
                        t += 1
                        total += price
                        area += backlog
                    for i in range(len(x)):
                        areas[i] += measured * (t - before) * x[i]
                if t < limit:  # ask the policy and the law
                    luck = slot_luck(key, t)
                    activity = due(law, x, luck) if law.exclusive else 0  # an arrival needs no decision
                    if activity >= 0 and not decided and not rule.decide(law, x, slot_luck(stream, t), u):
                        return False
                    still = law.exclusive and activity >= 0 and not u[activity]
                    decided = still and stream == 0  # u stands until x changes, unless the policy is randomised
                    arrived = advance(law, x, u, luck)
                    if not still:
                        price, backlog = _measure(cost, x)
                    if not abs(price) < np.inf:
                        return False
                    t, total, area, arrivals = t + 1, total + price, area + backlog, arrivals + arrived
                    for i in range(len(x)):
                        areas[i] += measured * x[i]
                    if in_use(memo):
                        previous, state = state, number(memo, x, price, areas)
                        if previous and state:
                            fall = outcome(law.dice, luck)
                            memo.successor[previous, fall], memo.arrivals[fall] = state, arrived
                age(memo, t - before)
                signals[_DONE] += t - before
            if block == 0:
                total, area, arrivals = 0.0, 0.0, 0
            mark = marks[row, block]
            mark[COST], mark[AREA], mark[ARRIVALS], mark[BACKLOG] = total, area, arrivals, backlog
    flush(memo, areas)
    return True
