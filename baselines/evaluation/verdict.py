"""Statistical tests of whether a run diverges, has settled into a steady state, or shows neither.

They work on the blocks of time of a `Trace`. docs/background/steady-state.md explains the thresholds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from baselines.evaluation.trace import BLOCKS, Trace
from crw_gym import Network
from crw_gym.checks import Array

_CONFIDENCE = 0.999  # the one-sided level at which a rise counts
NEGLIGIBLE = 0.005  # a change by less than this share of the mean is ignored
_RAREST = 10  # a settled run must expect each kind of event this many times


class Verdict(NamedTuple):
    """What the tests say of one trace. A run can be neither diverging nor settled."""

    diverging: bool  # the backlog grows without bound
    settled: bool  # the run shows a steady state, and its start no longer matters
    moving: bool  # the backlog was shown to rise or fall
    # How strongly the blocks are correlated, from 1/32 if independent to about 0.8 for a random walk.
    memory: float = 1.0


def judge(trace: Trace, network: Network, negligible: float = NEGLIGIBLE) -> Verdict:
    """Tests a trace. A backlog that moves by less than the `negligible` share of itself counts as level."""
    if network.overloaded and not trace.interrupted:
        return Verdict(diverging=True, settled=False, moving=True)
    if not trace.edges[1]:  # too short to cut into blocks of whole cycles
        return Verdict(diverging=False, settled=False, moving=False)
    costs, backlogs = trace.block_means(trace.costs), trace.block_means(trace.areas)
    diverging = _diverges(trace, network)
    moving = diverging or _has_trend(backlogs, negligible) or _one_queue_rises(trace)
    memory = max(_memory(costs), _memory(backlogs))
    settled = (
        not moving
        and len(costs) * trace.slots * _rarest_event(network) >= _RAREST
        and memory <= (0.5 if len(costs) >= 32 else 1 / 3)  # few replications measure it less surely
        and _could_clear(trace, network)
        and _start_is_forgotten(trace, backlogs, float(network.initial.sum()))
    )
    return Verdict(diverging, bool(settled), moving, memory)


def ordinary_backlog(network: Network) -> float:
    """Returns the size of a backlog that says nothing about stability.

    It is about a packet in each queue and at each server, and the arrivals of one slot.
    """
    return 5 + network.num_queues + float((network.servers - 1).sum() + np.floor(network.mean_arrivals).sum())


def _is_positive(samples: Array, level: float = _CONFIDENCE) -> Array:
    """Whether each column's mean is significantly above zero."""
    n = len(samples)
    return samples.mean(axis=0) > special.stdtrit(n - 1, level) * samples.std(axis=0, ddof=1) / math.sqrt(n)


def _diverges(trace: Trace, network: Network) -> bool:
    """Whether the queues that can grow without bound do so steadily to the end."""
    levels, times = trace.unbounded, trace.start + trace.edges
    half, quarter = BLOCKS // 2, BLOCKS // 4
    third, fourth = slice(half + 1, -quarter), slice(-quarter, None)
    slopes = (levels[:, fourth] - levels[:, third]).mean(axis=1) / (times[fourth] - times[third]).mean()
    last = levels[:, fourth].mean() + slopes.mean() * (times[-1] - times[fourth].mean())
    # The power of time at which the backlog grows. The smaller the backlog, the nearer to 1 that must be.
    needed = np.interp(last / ordinary_backlog(network), [10, 30, 150], [0.9, 0.75, 0.5], left=np.inf)
    if last <= 0 or slopes.mean() * times[-1] / last < needed:
        return False
    if 1 > network.quick_load > 1 - 1 / last:  # at this load, a stable policy may well hold as much
        return False
    steps = np.diff(levels[:, half:], axis=1)
    return bool(_is_positive(steps.ravel()) or (len(slopes) > 3 and _is_positive(slopes)))


def _halves(values: Array) -> tuple[Array, Array]:
    """Returns each replication's averages over the early and the late half, from (n, an even number, ...) values."""
    half = values.shape[1] // 2
    return values[:, :half].mean(axis=1), values[:, half:].mean(axis=1)


def _has_trend(backlogs: Array, negligible: float) -> bool:
    """Whether the (n, BLOCKS) mean backlogs differ between the halves significantly, and by more than `negligible`."""
    early, late = _halves(backlogs)
    changes = late - early
    if len(changes) < 4:  # too few replications, so pairs of blocks stand in, which is fair if they have mixed
        changes = (backlogs[:, BLOCKS // 2 :] - backlogs[:, : BLOCKS // 2]).ravel()
    return bool(abs(changes.mean()) > negligible * backlogs.mean() and _is_positive(changes * np.sign(changes.mean())))


def _one_queue_rises(trace: Trace) -> bool:
    """Whether any queue rises by over 10%. A starved queue with few arrivals can hide in the swings of the total."""
    early, late = _halves(trace.lengths)
    if len(early) < 4:
        return False
    sure = _is_positive(late - early, 1 - (1 - _CONFIDENCE) / early.shape[1])  # Bonferroni's correction
    return bool((sure & (late.mean(axis=0) > 1.1 * early.mean(axis=0))).any())


def _variances(values: Array) -> tuple[float, float, int]:
    """Returns the variance of long batches of (n, BLOCKS) values, that of single values, and the batches per row.

    A batch is a whole replication, or a part of one if there are few. What all replications share at one time, such as
    the hour of a cycle, is not random, and is taken out.
    """
    n = len(values)
    parts = 1 if n >= 8 else 2 if n >= 4 else 4
    noise = values - (values.mean(axis=0) if n > 1 else values.mean())
    batches, freedom = noise.reshape(n, parts, -1).mean(axis=2), n / (n - 1) if n > 1 else 1
    return freedom * float((batches**2).mean()), freedom * float((noise**2).mean()), parts


def _memory(blocks: Array) -> float:
    """Returns the share of the variance of (n, BLOCKS) block means that is left after averaging over time.

    It is 1/32 if the blocks are independent. A random walk that has not found its level gives about 0.8.
    """
    long, short, _ = _variances(blocks)
    return long / short if long > (1e-12 * blocks.mean()) ** 2 else 0.0


def _could_clear(trace: Trace, network: Network) -> bool:
    """Whether the capacity that the load leaves spare could work off a swing of the backlog within the run."""
    swing, load = 2 * math.sqrt(_variances(trace.backlogs[:, 1:])[1]), network.quick_load
    return not 0.9 < load < 1 or swing <= (1 - load) * trace.served.mean()


def _start_is_forgotten(trace: Trace, backlogs: Array, initial: float) -> bool:
    """Whether the initial bias, and any part of a cycle at the end, shifts the mean by little beside its interval.

    `backlogs` has the (n, BLOCKS) block means, and `initial` is the backlog in the network's initial state.
    """
    n, level = len(backlogs), trace.areas.sum() / (len(backlogs) * trace.slots)
    long, short, parts = _variances(backlogs)
    interval = float(special.stdtrit(n * parts - 1, 0.975)) * math.sqrt(long / (n * parts))
    seen = abs(level - backlogs[:, BLOCKS // 4 :].mean())
    # Dropping the first quarter is too noisy to show a small bias. So the bias is also predicted from the backlog's
    # autocorrelation time tau, with which the initial difference decays. Both are 0 if there is no variance.
    tau = long and trace.slots / parts * long / (2 * max(_variances(trace.backlogs[:, 1:])[1], short))
    expected = tau and abs(level - initial) * tau / trace.slots * math.exp(-trace.start / (2 * tau))
    return max(seen / 0.75, expected / 0.5) <= interval or max(seen, expected) <= NEGLIGIBLE * level


def _rarest_event(network: Network) -> float:
    """Returns the probability per slot of the rarest arrival, completion or change of a mode."""
    moves = [(mode.chances[:, None] * mode.moves).sum(axis=1) for mode in network.modes if mode.kind == "moves"]
    rates = np.concatenate([network.arrival_rates, network.service_rates, *moves]) / network.event_rate
    return float(rates[rates > 0].min(initial=1))
