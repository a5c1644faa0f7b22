"""A wireless downlink: one radio sees each user's channel, and then chooses a user."""

import math
from fractions import Fraction

from crw_gym.network.description import Network
from crw_gym.network.generated.draws import Draws
from crw_gym.network.generated.parts import Activity, Queue, assemble, rounded

_TWENTIETHS = 20  # every chance of a channel's state is a multiple of 1/20


def downlink(draws: Draws, size: int, load: float) -> Network:
    """One queue for each user, whose channel carries from 0 packets up to a peak of 1 to 4.

    The arrivals are `load` times the throughputs of a radio that always has packets and serves a user whose channel
    is nearest to its peak. That rule maximises a weighted sum of the throughputs. So these lie on the boundary of the
    capacity region, and the load is exactly `load`.
    """
    channels = [_channel(draws) for _ in range(size)]
    successes = [draws.choice([0.6, 0.8, 1, 1]) for _ in channels]
    packets = _packets_sent(channels, [draws.integer(1, 6) for _ in channels])
    queues = [
        Queue(f"user {i + 1}", load * successes[i] * packets[i], draws.choice([1, 1.5, 2, 3, 5])) for i in range(size)
    ]
    activities = [Activity(f"send {i + 1}", "radio", i, None, successes[i]) for i in range(size)]
    return assemble(queues, activities, arrivals="poisson").replace(
        modes={
            f"channel {i + 1}": _mode(chances, draws.choice([1, 1, 0.5, 0.2])) for i, chances in enumerate(channels)
        },
        batches={i: {f"channel {i + 1}": {str(n): n for n in range(len(channels[i]))}} for i in range(size)},
    )


def _channel(draws: Draws) -> list[float]:
    """The chances that a channel carries 0, 1, 2, … packets. Each is at least 0.1."""
    counts = [2] * draws.integer(2, 5)
    while sum(counts) < _TWENTIETHS:
        counts[draws.integer(0, len(counts) - 1)] += min(draws.integer(1, 6), _TWENTIETHS - sum(counts))
    return [count / _TWENTIETHS for count in counts]


def _mode(chances: list[float], renewal: float) -> dict[str, object]:
    """A channel that is drawn afresh with the chance `renewal` in each slot, and otherwise keeps its state."""
    states = {str(n): chance for n, chance in enumerate(chances)}
    if renewal == 1:
        return {"draw": states}
    return {"moves": {state: {to: rounded(renewal * states[to]) for to in states if to != state} for state in states}}


def _packets_sent(channels: list[list[float]], weights: list[int]) -> list[float]:
    """The packets per slot that each user is sent, if the channel that is nearest to its peak is served.

    A tie goes to the first in a round of the users, which starts at each with a chance in proportion to its weight.
    """
    size, total, packets = len(channels), sum(weights), [0.0] * len(channels)
    by_level = [{Fraction(n, len(chances) - 1): chance for n, chance in enumerate(chances)} for chances in channels]
    for level in sorted({level for chances in by_level for level in chances}):
        at_most = [math.fsum(chance for own, chance in chances.items() if own <= level) for chances in by_level]
        tied = [chances.get(level, 0) / at_most[i] for i, chances in enumerate(by_level)]  # given that it is no higher
        sent = [float(level * (len(chances) - 1)) for chances in channels]
        for start, weight in enumerate(weights):
            unserved = math.prod(at_most) * weight / total  # no channel is higher, and none so far is at this level
            for i in [*range(start, size), *range(start)]:
                packets[i] += unserved * tied[i] * sent[i]
                unserved *= 1 - tied[i]
    return packets
