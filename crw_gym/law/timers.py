"""When arrivals come and services end, under modes, stages, mixes and pools."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import inline, signed, subroutine
from crw_gym.law.distributions import branch_off, roll
from crw_gym.law.sampling import binomial, happens, pick
from crw_gym.law.state import Law, Timers


@inline
def fire(law: Law, timers: Timers, x: Array, k: int, running: int, luck: np.uint64) -> tuple[int, int]:
    """One slot of timer k with that many servers running: how many finish, and the packets in their batches."""
    if timers.simple[k]:
        packets = roll(law.dice, law.dice.script, 1 + k, luck, 1 + timers.lead[k])
        return 1 if packets else 0, packets
    return _fire(law, timers, x, k, running, luck)


@inline
def _state(x: Array, place: int) -> int:
    return x[place] if place >= 0 else 0


@subroutine
def _fire(law: Law, timers: Timers, x: Array, k: int, running: int, luck: np.uint64) -> tuple[int, int]:
    dice, stream, state = law.dice, 1 + timers.lead[k], _state(x, timers.rate_mode[k])
    chance = timers.rates.value[timers.rates.start[k] + state]
    if timers.progress[k] >= 0:
        done = _make_progress(law, timers, x, k, running, chance, branch_off(luck, stream))
    elif timers.poisson_die[k] >= 0:
        done = roll(dice, dice.script, timers.poisson_die[k] + state, luck, stream)
    elif law.exclusive:  # the event is that of one of all the servers, which may not be running
        done = happens(dice.script, chance * running / timers.servers[k], luck, stream)
    else:
        done = binomial(dice.script, running, chance, luck, stream)
    if done == 0:
        return 0, 0
    die, own = timers.batch_die[k] + _state(x, timers.batch_mode[k]), branch_off(branch_off(luck, stream), -1)
    if done == 1:
        packets = roll(dice, dice.script, die, own, 0)
        return 1 if packets else 0, packets
    left, packets = done, 0
    for face in range(signed(dice.start[die]), signed(dice.start[die + 1])):
        count = binomial(dice.script, left, dice.hazard[face], own, face)
        left, packets = left - count, packets + count * dice.value[face]
        done -= 0 if dice.value[face] else count
    return done, packets


@inline
def _make_progress(law: Law, timers: Timers, x: Array, k: int, running: int, chance: float, luck: np.uint64) -> int:
    """Each server's entry is (branch + 1) · stages + stage. Without a mix, or before a job's first step, it is `stage`.

    The first `running` entries are at work. One that finishes moves behind the others, so that it is the first to rest.
    """
    dice, stages, place = law.dice, timers.stages[k], timers.progress[k]
    mixed = timers.speeds.start[k + 1] - timers.speeds.start[k] > 1
    first, last, busy = 0, running, running
    if law.exclusive:
        first = pick(dice.script, timers.servers[k], luck, 0)
        last = first + 1 if first < running else first
    for server in range(last - 1, first - 1, -1):
        progress, speed = x[place + server], 1.0
        if mixed:
            if progress == 0:
                progress = stages * (1 + roll(dice, dice.script, timers.mix_die[k], luck, 1 + 2 * server))
            speed = timers.speeds.value[timers.speeds.start[k] + progress // stages - 1]
        step = happens(dice.script, chance * speed, luck, 2 + 2 * server)
        x[place + server] = progress + step
        if step and (progress + 1) % stages == 0:
            busy -= 1
            x[place + server] = x[place + busy]
            x[place + busy] = 0
    return running - busy
