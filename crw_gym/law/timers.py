"""When arrivals come and services end, in a network with extensions.

A timer is one arrival or service process (see `Timers`). Its rate and its batch size may depend on a mode, its
durations may have Erlang stages or be a mixture, and it may have a pool of servers. `slot.py` calls `run_timer` and
then moves the packets. x is the (state size,) state, of which only the servers' progress is changed here.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import inline, signed, subroutine
from crw_gym.law.distributions import sample, substream
from crw_gym.law.moves import SWAP, note
from crw_gym.law.sampling import bernoulli, binomial, uniform_integer
from crw_gym.law.state import Law, Timers


@inline
def run_timer(law: Law, timers: Timers, x: Array, k: int, running: int, rng: np.uint64) -> tuple[int, int]:
    """Run timer k for one slot with `running` servers. Returns how many finish, and the sum of their batch sizes."""
    if timers.simple[k]:
        packets = sample(law.alias_tables, law.alias_tables.enumeration, 1 + k, rng, 1 + timers.lead[k])
        return 1 if packets else 0, packets
    return _run_general_timer(law, timers, x, k, running, rng)


@inline
def _mode_state(x: Array, place: int) -> int:
    """The state of the mode at this position in x, or 0 if the position is -1, which stands for no mode."""
    return x[place] if place >= 0 else 0


@subroutine
def _run_general_timer(law: Law, timers: Timers, x: Array, k: int, running: int, rng: np.uint64) -> tuple[int, int]:
    """Run a timer that is not `simple`: sample how many servers finish, and then the sizes of their batches.

    A server whose batch has size 0 does not count as finished.
    """
    tables, stream, state = law.alias_tables, 1 + timers.lead[k], _mode_state(x, timers.rate_mode[k])
    chance = timers.rates.value[timers.rates.start[k] + state]
    if timers.progress[k] >= 0:
        done = _make_progress(law, timers, x, k, running, chance, substream(rng, stream))
    elif timers.poisson_table[k] >= 0:
        done = sample(tables, tables.enumeration, timers.poisson_table[k] + state, rng, stream)
    elif law.exclusive:  # the event belongs to one of the pool's servers at random, which may be idle
        done = bernoulli(tables.enumeration, chance * running / timers.servers[k], rng, stream)
    else:
        done = binomial(tables.enumeration, running, chance, rng, stream)
    if done == 0:
        return 0, 0
    table, batch_rng = (
        timers.batch_table[k] + _mode_state(x, timers.batch_mode[k]),
        substream(substream(rng, stream), -1),
    )
    if done == 1:
        packets = sample(tables, tables.enumeration, table, batch_rng, 0)
        return 1 if packets else 0, packets
    # The sizes of several batches are multinomial, which is sampled as one binomial per size.
    left, packets = done, 0
    for outcome in range(signed(tables.start[table]), signed(tables.start[table + 1])):
        count = binomial(tables.enumeration, left, tables.hazard[outcome], batch_rng, outcome)
        left, packets = left - count, packets + count * tables.value[outcome]
        done -= 0 if tables.value[outcome] else count
    return done, packets


@inline
def _make_progress(law: Law, timers: Timers, x: Array, k: int, running: int, chance: float, rng: np.uint64) -> int:
    """Advance the jobs of a timer whose durations have memory, and return how many of them finish.

    Each server has one entry in x. It is (branch + 1) · stages + stage, where `branch` is the job's branch of the
    mixture and `stage` counts its finished stages. Without a mixture, or before the branch is sampled, it is just
    `stage`. A stage ends with probability `chance` times the branch's speed.

    The first `running` entries are in service, and the others keep their progress (preemptive resume). A server that
    finishes swaps with the last busy one, so that it is the first to idle if fewer run in the next slot.
    """
    tables, stages, place = law.alias_tables, timers.stages[k], timers.progress[k]
    mixed = timers.speeds.start[k + 1] - timers.speeds.start[k] > 1
    first, last, busy = 0, running, running
    if law.exclusive:  # the event belongs to one server at random, and does nothing if that one is idle
        first = uniform_integer(tables.enumeration, timers.servers[k], rng, 0)
        last = first + 1 if first < running else first
    for server in range(last - 1, first - 1, -1):
        progress, speed = x[place + server], 1.0
        if mixed:
            if progress == 0:
                branch = sample(tables, tables.enumeration, timers.mix_table[k], rng, 1 + 2 * server)
                progress = stages * (1 + branch)
            speed = timers.speeds.value[timers.speeds.start[k] + progress // stages - 1]
        step = bernoulli(tables.enumeration, chance * speed, rng, 2 + 2 * server)
        x[place + server] = progress + step
        if step and (progress + 1) % stages == 0:
            busy -= 1
            x[place + server] = x[place + busy]
            x[place + busy] = 0
            note(law.log, SWAP, k - law.num_queues, server != busy, server, busy)  # an arrival stream never swaps
    return running - busy
