"""When arrivals come and services end, under modes, stages, mixes and pools."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import inline, signed, subroutine
from crw_gym.law.distributions import sample, substream
from crw_gym.law.sampling import binomial, happens, pick
from crw_gym.law.state import Law, Timers


@inline
def fire(law: Law, timers: Timers, x: Array, k: int, running: int, rng: np.uint64) -> tuple[int, int]:
    """One slot of timer k with that many servers running: how many finish, and the packets in their batches."""
    if timers.simple[k]:
        packets = sample(law.alias_tables, law.alias_tables.enumeration, 1 + k, rng, 1 + timers.lead[k])
        return 1 if packets else 0, packets
    return _fire(law, timers, x, k, running, rng)


@inline
def _state(x: Array, place: int) -> int:
    return x[place] if place >= 0 else 0


@subroutine
def _fire(law: Law, timers: Timers, x: Array, k: int, running: int, rng: np.uint64) -> tuple[int, int]:
    alias_tables, stream, state = law.alias_tables, 1 + timers.lead[k], _state(x, timers.rate_mode[k])
    chance = timers.rates.value[timers.rates.start[k] + state]
    if timers.progress[k] >= 0:
        done = _make_progress(law, timers, x, k, running, chance, substream(rng, stream))
    elif timers.poisson_table[k] >= 0:
        done = sample(alias_tables, alias_tables.enumeration, timers.poisson_table[k] + state, rng, stream)
    elif law.exclusive:  # the event is that of one of all the servers, which may not be running
        done = happens(alias_tables.enumeration, chance * running / timers.servers[k], rng, stream)
    else:
        done = binomial(alias_tables.enumeration, running, chance, rng, stream)
    if done == 0:
        return 0, 0
    table, own = timers.batch_table[k] + _state(x, timers.batch_mode[k]), substream(substream(rng, stream), -1)
    if done == 1:
        packets = sample(alias_tables, alias_tables.enumeration, table, own, 0)
        return 1 if packets else 0, packets
    left, packets = done, 0
    for outcome in range(signed(alias_tables.start[table]), signed(alias_tables.start[table + 1])):
        count = binomial(alias_tables.enumeration, left, alias_tables.hazard[outcome], own, outcome)
        left, packets = left - count, packets + count * alias_tables.value[outcome]
        done -= 0 if alias_tables.value[outcome] else count
    return done, packets


@inline
def _make_progress(law: Law, timers: Timers, x: Array, k: int, running: int, chance: float, rng: np.uint64) -> int:
    """Each server's entry is (branch + 1) · stages + stage. Without a mix, or before a job's first step, it is `stage`.

    The first `running` entries are at work. One that finishes moves behind the others, so that it is the first to rest.
    """
    alias_tables, stages, place = law.alias_tables, timers.stages[k], timers.progress[k]
    mixed = timers.speeds.start[k + 1] - timers.speeds.start[k] > 1
    first, last, busy = 0, running, running
    if law.exclusive:
        first = pick(alias_tables.enumeration, timers.servers[k], rng, 0)
        last = first + 1 if first < running else first
    for server in range(last - 1, first - 1, -1):
        progress, speed = x[place + server], 1.0
        if mixed:
            if progress == 0:
                progress = stages * (
                    1 + sample(alias_tables, alias_tables.enumeration, timers.mix_table[k], rng, 1 + 2 * server)
                )
            speed = timers.speeds.value[timers.speeds.start[k] + progress // stages - 1]
        step = happens(alias_tables.enumeration, chance * speed, rng, 2 + 2 * server)
        x[place + server] = progress + step
        if step and (progress + 1) % stages == 0:
            busy -= 1
            x[place + server] = x[place + busy]
            x[place + busy] = 0
    return running - busy
