"""A slot as a sum of increments, x' = x + Σₖ Nₖ dₖ, for the networks whose law has that form.

Each source k is an arrival stream, an activity or a mode. It moves the state a random number Nₖ of times in its own
direction dₖ. Under independent events the counts are independent, given the state and the control. Under exclusive
events at most one of them is not zero. The outcomes of a slot can then be read from a table, which is many times faster
than running the law once for each. The tests hold the table against the law's own list of outcomes.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.shortcuts import Shortcut
from crw_gym.jit import Index, Sparse, inline, short_range
from crw_gym.law.admissibility import add, allowance
from crw_gym.law.distributions import poisson, uniform
from crw_gym.network.modes import Mode
from crw_gym.network.timing import Timing

INCREMENTS = Shortcut(
    "drift from increments",
    {"law=buffered", "law=constrained", "events=exclusive", "arrivals=poisson", "service_rates", "costs", "initial"}
    | {"batches", "arrival_batch", "modes", "supply"},
    set(),
)
_MAX_WIDTH = 100  # the most outcomes of one source
_FEW_OUTCOMES = 16  # up to so many in a slot under independent events, the law's own list is as quick, and is exact


class Increments(NamedTuple):
    """K sources, and the D distributions of their counts: one for each state of the modes that a source reads."""

    directions: Sparse  # (state size, K)
    activity: Array  # (K,) the source's activity, which must run for it to move, or -1
    place: Array  # (K, 2) where its two modes are in a state
    step: Array  # (K, 2) the distance between the distributions for two states of each, or 0 if there is no such mode
    first: Array  # (K,) its first distribution
    others: Array  # (K + 1,) source k has others[k + 1] - others[k] outcomes besides any one
    counts: Array  # (D, outcomes) the values of the count, of which the first is 0 under exclusive events
    chances: Array  # (D, outcomes) and their probabilities
    takes: Sparse  # the law's own, by which a batch is cut down to the packets that are there
    exclusive: bool


class _Source(NamedTuple):
    distributions: list[dict[int, float]]  # {count: probability}, by the states of the two modes
    modes: tuple[int, int] = (-1, -1)
    activity: int = -1


def make_increments(model: Model) -> Increments | None:
    """Returns the sources of a model, or None if it takes the general path."""
    network, law = model.network, model.law()
    if not INCREMENTS.applies_to(model) or not _is_additive(network, contended=len(law.claims.row) > 0):
        return None
    m, first_mode = network.num_queues, law.extensions.modes.first if law.extensions else 0
    sources = [_timed(network, network.arrival_timings[i], -1) for i in law.sources]
    sources += [_timed(network, timing, j) for j, timing in enumerate(network.service_timings)]
    sources += [_Source(list(_moves(mode)), (k, -1)) for k, mode in enumerate(network.modes)]
    widths = [max(map(len, source.distributions)) for source in sources]
    if max(widths) > _MAX_WIDTH or (not law.exclusive and math.prod(widths) <= _FEW_OUTCOMES):
        return None
    units = sparse.eye_array(model.state_size, format="csc")
    modes = units[:, first_mode : first_mode + len(network.modes)]
    read = np.array([source.modes for source in sources])
    sizes = np.array([*(len(mode.states) for mode in network.modes), 1])[read]
    padded = [[*own.items()] + [(0, 0)] * (max(widths) - len(own)) for k in sources for own in k.distributions]
    counts, chances = np.moveaxis(np.array(padded, float), 2, 0).copy()
    return Increments(
        directions=Sparse.of(sparse.hstack([units[:, law.sources], units[:, :m] @ network.sparse_B, modes])),
        activity=np.array([source.activity for source in sources]),
        place=np.where(read >= 0, first_mode + read, 0).astype(Index),
        step=np.column_stack([sizes[:, 1], np.ones(len(sources), int)]) * (read >= 0),
        first=np.cumsum([0, *sizes.prod(axis=1)])[:-1],
        others=np.cumsum([0, *np.subtract(widths, 1)]).astype(Index),
        counts=counts.astype(np.int64),
        chances=chances,
        takes=law.takes,
        exclusive=law.exclusive,
    )


def _is_additive(network: Network, contended: bool) -> bool:
    """Whether no combination of the supported features makes the counts depend on each other, or on a clock."""
    return not (
        (contended and network.batches)  # two batches may compete for the same packets
        or (network.arrivals == "poisson" and network.arrival_batch)
        or any(mode.kind == "cycle" or network.events == "exclusive" for mode in network.modes)
    )


def _timed(network: Network, timing: Timing, activity: int) -> _Source:
    """Returns the source of an activity's completions, or of a queue's arrivals if `activity` is -1."""
    distributions, kept = [], 0 if network.events == "exclusive" else None
    for rate, batch in itertools.product(timing.rate.values, timing.batch.values):
        chance = rate / network.event_rate
        own = {0: 1 - chance + chance * batch.get(0, 0.0)}
        own |= {count: chance * share for count, share in batch.items() if count}
        own = poisson(rate) if activity < 0 and network.arrivals == "poisson" else own
        distributions.append({count: share for count, share in own.items() if share > 0 or count == kept})
    return _Source(distributions, (timing.rate.mode, timing.batch.mode), activity)


def _moves(mode: Mode) -> Iterator[dict[int, float]]:
    """Yields for each state of a mode the distribution of the next state's number less its own."""
    for state in range(len(mode.states)):
        chances = mode.chances if mode.kind == "draw" else mode.moves[state].copy()
        if mode.kind == "moves":
            chances[state] = 1 - chances.sum()
        yield {to - state: chance for to, chance in enumerate(chances.tolist()) if chance > 0}


@inline
def sample_slot(increments: Increments, x: Array, u: Array, rng: np.uint64, origin: Array, others: Array) -> None:
    """Samples one outcome of a slot, the origin, and lists those that differ from it in the count of one source.

    Under exclusive events the origin is the outcome in which nothing happens, so the list has all the others.

    Args:
        increments: The sources.
        x: The (state size,) state.
        u: The (l,) control.
        rng: The key of the random numbers.
        origin: (state size,) holds x, and receives the sampled increments.
        others: (2, other outcomes) holds zeros. It receives by how much each count differs, and its probability.
    """
    chances, place, step = increments.chances, increments.place, increments.step
    for k in short_range(0, len(increments.activity)):
        j, first, last = increments.activity[k], increments.others[k], increments.others[k + 1]
        if j >= 0 and not u[Index(j)]:
            continue
        own = Index(increments.first[k] + step[k, 0] * x[place[k, 0]] + step[k, 1] * x[place[k, 1]])
        sampled, quantile = 0, uniform(rng, k)
        for outcome in short_range(0, 0 if increments.exclusive else last - first):
            quantile -= chances[own, outcome]
            sampled += quantile >= 0
        count = _count(increments, x, j, increments.counts[own, Index(sampled)])
        add(origin, increments.directions, k, count)
        for n in short_range(0, last - first):
            outcome = Index(n + (n >= sampled))
            others[0, Index(first + n)] = _count(increments, x, j, increments.counts[own, outcome]) - count
            others[1, Index(first + n)] = chances[own, outcome]


@inline
def _count(increments: Increments, x: Array, j: int, batch: int) -> int:
    """Returns the batch, cut down to the packets in x if it is one of the activity j."""
    return allowance(x, increments.takes, j, batch) if j >= 0 and batch > 1 else batch
