"""A plain reading of modes, durations, pools, buffers and prices: the exact law of one slot, on dicts and tuples."""

import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from crw_gym import Network


class World(NamedTuple):
    """One outcome of a slot: the full state after it, and the slot's charge, arrivals and losses."""

    lengths: tuple
    modes: tuple  # a state's index, or for a cycle the slots since it began
    jobs: tuple  # per arrival stream and activity, per server: (multiple or None, stages done)
    charge: float = 0.0
    arrived: int = 0
    lost: int = 0
    held: tuple = ()  # per activity, the servers in the middle of a service that cannot be interrupted
    moving: tuple = ()  # within a slot, the queues that packets have abandoned for another, once for each packet


def timings(network):
    return *network.arrival_timings, *network.service_timings


def read_state(env, x):
    """The product's state vector, by the layout that its docstring gives."""
    network = env.unwrapped.network
    m, staffed = network.num_queues, {*network.shifts, *np.flatnonzero(network.C @ keeps(network))}
    rest = iter(x[m + np.isfinite(network.capacity).sum() + len(staffed) :].tolist())
    modes = [next(rest) for _ in network.modes]
    modes = [next(rest) if mode.kind == "cycle" else state for mode, state in zip(network.modes, modes, strict=True)]
    held, jobs = tuple(next(rest) if kept else 0 for kept in keeps(network)), []
    for timing, servers in zip(timings(network), [1] * m + list(network.most_servers), strict=True):
        progress = [divmod(next(rest), timing.stages) for _ in range(0 if timing.memoryless else servers)]
        jobs.append(tuple((list(timing.mix)[branch - 1] if branch else None, stage) for branch, stage in progress))
    return World(tuple(x[:m].tolist()), tuple(modes), tuple(jobs), held=held)


def keeps(network):
    return network.C[~network.preemptive].any(axis=0)


def state_of(mode, value):
    return int(np.searchsorted(mode.lengths.cumsum(), value, "right")) if mode.kind == "cycle" else value


def now(network, world, modulated):
    return modulated.values[
        0 if modulated.mode < 0 else state_of(network.modes[modulated.mode], world.modes[modulated.mode])
    ]


def observe(network, world):
    seen = []
    for mode, value in zip(network.modes, world.modes, strict=True):
        k = state_of(mode, value)
        share = (value - mode.lengths[:k].sum()) / mode.lengths[k] if mode.kind == "cycle" else 0
        seen += [k + share] * mode.observed
    return np.array([*world.lengths, *seen, *np.array(world.held)[keeps(network)]], np.float32)


def present(network, world):
    """The servers on duty, or the held ones where these are more."""
    on_duty = [
        now(network, world, network.shifts[r]) if r in network.shifts else n for r, n in enumerate(network.servers)
    ]
    return np.maximum(on_duty, network.C @ world.held)


def limits(network, lengths, world=None):
    """A and b such that controls with Au <= b have their servers, packets and room."""
    routed = np.zeros_like(network.B)
    for j, shares in network.routing.items():
        routed[[i for i in shares if i is not None], j] = 1
    largest = [max(1, *(size for batch in t.batch.values for size in batch)) for t in network.service_timings]
    rows = [network.C, np.maximum(-network.B, 0), np.maximum(network.B + routed, 0) * largest]
    return np.vstack(rows), np.concatenate(
        [present(network, world) if world else network.servers, lengths, network.capacity - lengths]
    )


def controls(network):
    every = np.array([u[::-1] for u in itertools.product(*(range(n + 1) for n in network.most_servers[::-1]))])
    return every[(every @ network.C.T <= network.servers).all(axis=1)]


def admissible(network, lengths, u, world=None):
    A, b = limits(network, lengths, world)
    held = np.array(world.held if world else 0 * u)
    non_idling = network.C[~network.idle].any(axis=0)
    could_start = (A @ np.where(non_idling, u, held)[:, None] + A[:, non_idling] <= b[:, None]).all(axis=0)
    return bool((A @ u <= b).all() and (u >= held).all() and not could_start.any())


def replaced(values, k, value):
    return (*values[:k], value, *values[k + 1 :])


def then(law, step):
    """The law of a world after a random step, which gives (world, chance) pairs."""
    after = Counter()
    for world, chance in law.items():
        for following, share in step(world):
            if share > 0:
                after[following] += chance * share
    return after


def work(network, start, world, k, server, per_slot):
    """One server of timer k for one slot: ((world, size of the batch or None), chance)."""
    timing = timings(network)[k]
    multiple, stage = (1.0, 0) if timing.memoryless else world.jobs[k][server]
    for drawn, share in timing.mix.items() if multiple is None else [(multiple, 1)]:
        chance = now(network, start, timing.rate) * timing.stages / drawn * per_slot

        def at(job):
            job = (job[0] if len(timing.mix) > 1 else None, job[1])
            jobs = world.jobs if timing.memoryless else replaced(world.jobs, k, replaced(world.jobs[k], server, job))
            return world._replace(jobs=jobs)

        yield (at((drawn, stage)), None), share * (1 - chance)
        if stage + 1 < timing.stages:
            yield (at((drawn, stage + 1)), None), share * chance
        else:
            for size, odds in now(network, start, timing.batch).items():
                yield (at((None, 0)), size), share * chance * odds


def changed(world, change, charge=0.0, arrived=0, lost=0):
    lengths = tuple((np.array(world.lengths) + change).tolist())
    totals = round(world.charge + charge, 9), world.arrived + int(arrived), world.lost + int(lost)
    return World(lengths, world.modes, world.jobs, *totals, world.held, world.moving)


def slot(network, start, u):
    """{world: chance} after one slot. An activity with batches must be the only taker of its queue."""
    m, rate, unit = network.num_queues, network.event_rate, np.eye(network.num_queues, dtype=int)
    exclusive, takes = network.events == "exclusive", np.maximum(-network.B, 0)
    waiting = np.array(start.lengths) - takes @ u
    start = changed(start, 0, network.waiting_cost @ waiting)._replace(held=tuple((u * keeps(network)).tolist()))
    dispatchers = [
        np.flatnonzero(network.C[r]) for r in np.flatnonzero(~network.idle) if not (takes @ network.C[r]).any()
    ]

    def scale(k):
        return 1 / timings(network)[k].peak if exclusive else 1

    def abandon(i, chance):
        def step(world):
            yield world, 1 - chance
            if i in network.abandon_to:
                yield changed(world, -unit[i])._replace(moving=(*world.moving, i)), chance
            else:
                yield changed(world, -unit[i], network.loss_cost[i] * rate, lost=1), chance

        return step

    def room(world, i):
        kept_free = limits(network, world.lengths)[0][-m + i] @ world.held
        return network.capacity[i] - world.lengths[i] - kept_free

    def join(world):
        for i in world.moving:
            to = network.abandon_to[i]
            world = (
                changed(world, unit[to]) if room(world, to) else changed(world, 0, network.loss_cost[i] * rate, lost=1)
            )
        return [(world._replace(moving=()), 1)]

    def arrive(i):
        def step(world):
            for (after, size), chance in work(network, start, world, i, 0, scale(i)):
                lost = max((size or 0) - room(after, i), 0)
                yield (
                    changed(
                        after, unit[i] * int((size or 0) - lost), lost * network.loss_cost[i] * rate, size or 0, lost
                    ),
                    chance,
                )

        return step

    def serve(j, server, rejects=False):
        def step(world):
            dispatched = any(j in dispatcher for dispatcher in dispatchers)
            for (after, size), chance in work(network, start, world, m + j, server, scale(m + j)):
                if not size:
                    yield after, chance
                    continue
                if rejects:
                    yield changed(after, 0, size * network.loss_cost @ network.B[:, j] * rate, size, size), chance
                    continue
                after = after._replace(held=replaced(after.held, j, max(after.held[j] - 1, 0)))
                count = min([size, *(1 + waiting[i] // takes[i, j] for i in np.flatnonzero(takes[:, j]))])
                for to, share in network.routing.get(j, {None: 1}).items():
                    change = count * (network.B[:, j] + (0 if to is None else unit[to]))
                    totals = (
                        count * network.activity_costs[j] * rate,
                        count * dispatched,
                        (count - change.sum()) * dispatched,
                    )
                    yield changed(after, change, *totals), chance * share

        return step

    def move(k):
        def step(world):
            mode, value = network.modes[k], world.modes[k]
            if mode.kind == "cycle":
                row = {(value + 1) % int(mode.lengths.sum()): 1}
            elif mode.kind == "draw":
                row = dict(enumerate(mode.chances))
            else:
                moves = mode.moves[value] / (mode.moves.sum(axis=1).max() if exclusive else 1)
                row = dict(enumerate(moves)) | {value: 1 - moves.sum()}
            return [(world._replace(modes=replaced(world.modes, k, to)), chance) for to, chance in row.items()]

        return step

    # In the order of a slot, each with its rate under exclusive events.
    steps = [
        (abandon(i, 1 if exclusive else theta), theta)
        for i, theta in enumerate(network.abandonment)
        for _ in range(waiting[i] * (theta > 0))
    ]
    steps += [(serve(j, s), timings(network)[m + j].peak) for j in range(len(u)) for s in range(u[j])]
    steps += [
        (serve(dispatcher[0], 0, True), timings(network)[m + dispatcher[0]].peak)
        for dispatcher in dispatchers
        if not u[dispatcher].any()
    ]
    steps += [(join, 0)]
    steps += [(arrive(i), peak) for i in range(m) if (peak := timings(network)[i].peak)]
    steps += [(move(k), mode.moves.sum(axis=1).max(initial=0)) for k, mode in enumerate(network.modes)]
    law = Counter({start: 1.0})
    if exclusive:
        law[start] -= math.fsum(speed for _, speed in steps) / rate
        for step, speed in steps:
            law.update(then(then({start: speed / rate}, step), join))
    for step, _ in [] if exclusive else steps:
        law = then(law, step)
    return law


@st.composite
def networks(draw):
    """Small mixtures of every feature."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    exclusive, m = bool(random.integers(2)), int(random.integers(1, 4))

    def sometimes(chance=0.3):
        return random.random() < chance

    modes = {"sky": {"moves": {"a": {"b": 0.25}, "b": {"a": 0.125}}, "observed": sometimes(0.7)}}
    if not exclusive:
        modes["link"] = {"draw": {"a": 0.25, "b": 0.75}, "observed": sometimes(0.7)}
        hours = {"cycle": {"a": 2, "b": 3}} if sometimes(0.6) else {"periods": 2, "length": 2}
        modes["hour"] = hours | {"observed": sometimes(0.7)}
    modes = {name: mode for name, mode in modes.items() if sometimes(0.45)}

    def varying(values):
        pair = random.choice(values, 2, replace=False).tolist()
        return {random.choice(list(modes)): pair} if modes and sometimes(0.5) else pair[0]

    sources = [*range(m), *random.integers(m, size=random.integers(2))]
    dispatchers = [random.integers(m), random.integers(-1, m)] * sometimes()
    size = len(sources) + len(dispatchers)
    B, routing, batches = np.zeros((m, size), int), {}, {}
    C = np.zeros((2 + bool(dispatchers), size), int)
    servers = [*random.choice([1, 1, 2, 3], 2), *[1] * bool(dispatchers)]
    for j, i in enumerate(sources):
        B[i, j], C[random.integers(2), j] = -1, 1
        C[:2, j] |= sometimes(0.15)
        if i + 1 < m and sometimes(0.5):
            B[i + 1, j] = 1
        elif i + 1 < m and sometimes(0.5):
            routing[j] = {i + 1: 0.5, None: 0.5}
    for j, i in enumerate(dispatchers, len(sources)):
        B[i, j], C[2, j] = i >= 0, 1
    capacity, abandonment = random.choice([2, 3, np.inf, np.inf], m), random.choice([0, 0, 0, 0.125, 0.25], m)
    capacity[(abandonment > 0) & exclusive] = 3
    for j, i in enumerate(sources):
        if sometimes() and sources.count(i) == 1 and not abandonment[i] and (C[:2, j] @ servers[:2]) == 1:
            batches[j] = varying([1, 2]) if sometimes(0.5) else {0: 0.25, 2: 0.75}
    seen = [name for name, mode in modes.items() if mode["observed"]]
    for r in range(2):
        if seen and sometimes():
            servers[r] = {random.choice(seen): random.permutation([servers[r], random.integers(servers[r])])}
    dispatcher_rate, mix = varying([0.0625, 0.125]), {1.5: 0.5, 0.5: 0.5}
    try:
        return Network(
            B,
            C,
            [varying([0.0625, 0.125]) if i == 0 or sometimes() else 0 for i in range(m)],
            service_rates=[varying([0.125, 0.25]) for _ in sources] + [dispatcher_rate] * len(dispatchers),
            events="exclusive" if exclusive else "independent",
            routing=routing,
            batches=batches,
            modes=modes,
            stages={j: 2 for j in range(len(sources)) if sometimes(0.2)},
            mix={j: mix for j in range(len(sources)) if sometimes(0.2)},
            arrival_stages={0: 2} if sometimes(0.2) else 1,
            arrival_mix={0: mix} if sometimes(0.2) else None,
            arrival_batch={0: {1: 0.5, 2: 0.5}} if sometimes(0.2) else None,
            servers=servers,
            idle=[
                not sometimes(0.2) or (C[:2].sum(axis=0) > 1).any() or not C[0].any(),
                True,
                *[False] * bool(dispatchers),
            ],
            activity_costs=random.choice([0, 0, 1, -2], size),
            capacity=capacity,
            abandonment=abandonment,
            loss_cost=random.choice([0, 3], m) * (np.isfinite(capacity) | (abandonment > 0)),
            preemptive=[not sometimes(), not sometimes(), *[True] * bool(dispatchers)],
            waiting_cost=random.choice([0, 0, 1.5], m),
            abandon_to={i: (i + 1) % m for i in range(m) if m > 1 and abandonment[i] and sometimes(0.6)},
            initial=[1, *random.integers(0, 3, m - 1)],
        )
    except ValueError:
        assume(False)
