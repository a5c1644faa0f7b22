"""The progress of durations with Erlang stages or a mixture, as the time that they still need.

A job that is known to be slow weighs on a queue like more than one job, and on the queue that it feeds like less than
none. If the queue lengths are corrected for that, they drift just as they would with exponential durations. The value
function is nearly quadratic in the corrected lengths, which saves most products of a length and a server's progress.
"""

from collections.abc import Iterator

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, Sparse, inline
from crw_gym.network.timing import Timing


def excess_times(timing: Timing) -> Array:
    """Returns the mean time that is left, less that of a new job, for each value of a server's progress.

    The unit is the mean time of a new job, and `crw_gym/law/timers.py` explains the values.
    """
    multiples = [1.0, *timing.mix] if len(timing.mix) > 1 else [1.0]
    return np.outer(multiples, 1 - np.arange(timing.stages) / timing.stages).ravel() - 1


def _servers(model: Model) -> Iterator[tuple[int, Timing, Array]]:
    """Yields each entry of the state that holds progress, with its timing and the (m,) mean effect of its end."""
    network, extensions = model.network, model.law().extensions
    if extensions is None:
        return
    timers, timings, m = extensions.timers, network.arrival_timings + network.service_timings, network.num_queues
    for k in np.flatnonzero(timers.progress >= 0).tolist():
        effect = np.eye(1, m, k)[0] if k < m else (network.feeds - network.takes)[:, [k - m]].toarray()[:, 0]
        for server in range(timers.servers[k]):
            yield int(timers.progress[k]) + server, timings[k], effect * timings[k].mean_size(network.modes)


def make_readings(model: Model) -> Sparse:
    """Returns a column for each entry of the state, which has the `excess_times` of progress and is otherwise empty."""
    columns = [np.zeros(0)] * model.state_size
    for entry, timing, _ in _servers(model):
        columns[entry] = excess_times(timing)
    return Sparse(np.cumsum([0, *map(len, columns)], dtype=Index), np.zeros(0, Index), np.concatenate(columns))


@inline
def reading(readings: Sparse, i: int, value: int) -> float:
    """Returns what the signals read in entry i of a state: its value, or for progress the excess time."""
    return readings.value[readings.start[i] + value] if readings.start[i] < readings.start[i + 1] else float(value)


def read_states(readings: Sparse, states: Array) -> Array:
    """Returns the `reading` of each entry of (N, state size) states."""
    read, entries = states.astype(float), np.flatnonzero(np.diff(readings.start))
    read[:, entries] = readings.value[readings.start[entries].astype(int) + states[:, entries]]
    return read


def corrected_lengths(model: Model) -> Array:
    """Returns the (m, state size) weights on a state's readings that give the corrected queue lengths."""
    weights = np.eye(model.network.num_queues, model.state_size)
    for entry, _, effect in _servers(model):
        weights[:, entry] = -effect
    return weights
