"""Finds a network's load, and whether it is overloaded.

This module states the network as a fluid model (`Flows`), and `crw_gym.controls.load` solves the linear program.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array
from crw_gym.controls.load.flows import CompletionRates, Flows
from crw_gym.controls.load.master import Unbalanced
from crw_gym.controls.load.program import Program
from crw_gym.controls.table import incidence_graph
from crw_gym.network.arguments import ROUNDING
from crw_gym.network.bounds import reached_by_abandonment
from crw_gym.network.completion_rates import activity_rates, is_bound_by_held_servers, overtime
from crw_gym.network.modes import Modulated
from crw_gym.network.starvation import explain, short_of_packets
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import Timing
from crw_gym.network.token_states import Part, list_parts
from crw_gym.network.tokens import Tokens

_SAMPLING_ERROR = 0.03  # by which a sampled load must pass 1 to count
_SOLVER_ERROR = 1e-8  # by which the loads of two programs may differ and still be the same
_TOKENS_STUCK = (
    "Packets pile up and can never leave, so no policy is stable: the tokens never reach a state in which an activity "
    "that they need can run. Check the `initial` lengths and the routes of the tokens."
)


class Loading(NamedTuple):
    """The load of a network and what sets it, as `Network.loading` returns it.

    Attributes:
        load: The least share of slots in which a mixture of controls balances the mean arrivals. Below 1 the network
            can be stabilised.
        bottleneck: The numbers of the resources that have no time to spare in any best mixture, ascending. They index
            `Network.resource_names`. Overlapping resources that limit the load only jointly are all listed. There may
            be none if tokens set the load, or if nothing arrives.
        estimated: Whether `load` is only an estimate. That is so if the joint states of the modes had to be sampled or
            the search stopped early, or if time spent blocked by a full queue or waiting for tokens is not counted.
            Nor does the load count that a non-preemptive server may outlast its shift or a good state of a mode.

    Example:
        >>> from crw_gym import Network
        >>> Network(B=[[-1]], C=[[1]], arrival_rates=0.3, service_rates=0.5).loading
        Loading(load=0.6, bottleneck=(0,), estimated=False)
    """

    load: float
    bottleneck: tuple[int, ...]
    estimated: bool = False


class LoadReport(NamedTuple):
    """A `Loading`, and the part that tokens have in it."""

    loading: Loading
    bottleneck_tokens: tuple[int, ...] = ()  # the queues of the tokens that set the load
    exact_for_tokens: bool = True


def find_loading(tokens: Tokens, seconds: float) -> LoadReport:
    """Find the offered load of `tokens.network`. Packets count as lost only as far as no service could carry them.

    Raises ValueError, naming the queue, if some can never leave, and TimeoutError after `seconds`.
    """
    network, deadline = tokens.network, time.monotonic() + seconds
    if not _has_arrivals(network):
        return LoadReport(Loading(0.0, ()))
    try:
        program, load = _solve_offered_load(tokens, [], deadline, math.inf)
    except Unbalanced:
        raise ValueError(_explain_pile_up(tokens, deadline)) from None
    parts, exact = list_parts(tokens)
    if parts and load > 0:
        try:
            by_states, higher = _solve_offered_load(tokens, parts, deadline, load)
        except Unbalanced:
            raise ValueError(_TOKENS_STUCK) from None
        if higher > load * (1 + _SOLVER_ERROR):
            program, load = by_states, higher
    rows, token_rows = program.bottleneck(), _token_rows(tokens, parts)
    resources = tuple(r for r in rows if r < len(network.servers))
    queues = {i for r in rows if r in token_rows for i in token_rows[r].tolist()}
    estimated = program.estimated or network.blocks or not exact or is_bound_by_held_servers(network)
    return LoadReport(Loading(float(f"{load:.12g}"), resources, estimated), tuple(sorted(queues)), exact)


def _solve_offered_load(tokens: Tokens, parts: list[Part], deadline: float, guess: float) -> tuple[Program, float]:
    """Return the solved program and its load. Losses are allowed only if the flows cannot balance without them."""
    try:
        program = Program(_flows(tokens, parts), deadline, guess)
        return program, program.least_load()
    except Unbalanced:
        program = Program(flows := _flows(tokens, parts, _losable(tokens.network)), deadline, guess)
        program.least_loss(_losses(flows))
        return program, program.least_load()


def is_overloaded(tokens: Tokens, seconds: float) -> bool:
    """Tell whether the load is above 1 even with all possible losses, or is exactly 1 in a random network."""
    network, deadline = tokens.network, time.monotonic() + seconds
    if not _has_arrivals(network):
        return False
    parts = list[Part]()
    try:
        program = Program(_flows(tokens, parts, _losable(network)), deadline)
        load = program.least_load(against=1)
        if 0 < load <= 1 + ROUNDING and (parts := list_parts(tokens)[0]):
            program = Program(_flows(tokens, parts, _losable(network)), deadline, load)
            load = program.least_load(against=1)
    except Unbalanced:
        return True
    extra = overtime(network)
    if program.estimated or extra:
        return bool(program.floor > 1 + _SAMPLING_ERROR * program.estimated + extra)
    if abs(load - 1) > ROUNDING:
        return bool(load > 1)
    return not _is_deterministic(network, program.bottleneck(), _token_rows(tokens, parts))


def mean_flows(network: NetworkStructure) -> Flows:
    """Return the fluid model of a network without tokens, in which no packet is lost."""
    return _flows(Tokens(network, "buffered"), [])


def _has_arrivals(network: NetworkStructure) -> bool:
    routed = network.feeds @ (network.mean_completions * network.is_dispatched)
    return bool(network.mean_arrivals.any() or routed.any())


def _losable(network: NetworkStructure) -> Array:
    """Return (m,): the most packets that each queue may lose per slot.

    Abandonment can remove any number, unless it leads to another queue. A full queue loses only its arrivals and what
    abandons to it, as it blocks the activities that feed it.
    """
    finite, leaves = np.isfinite(network.capacity), (network.abandonment > 0) & (network.transfers.diagonal() == 0)
    return np.where(leaves | (finite & reached_by_abandonment(network)), np.inf, network.mean_arrivals * finite)


def _flows(tokens: Tokens, parts: list[Part], losable: Array | None = None) -> Flows:
    """State the network as a fluid model, whose columns are the activities that can move packets.

    With `losable`, each dispatcher and queue that may lose packets gets a further column for that loss, and so does
    each queue whose packets abandon for another. The rows of C are the resources, one for each activity that has none,
    the pools of tokens, and then the `parts`.
    """
    network, rates = tokens.network, activity_rates(tokens)
    useful = (rates.mean > 0) & ~(network.is_dispatched & (network.feeds.sum(axis=0) == 0))
    useful[list(short_of_packets(tokens, tokens.pools))] = False
    for part in parts:
        useful[part.activities] = False
    pools, pool_servers, _ = tokens.as_resources
    real, rows = np.flatnonzero(useful), network.sparse_C.tocsr()
    lossy = np.zeros(0, int) if losable is None else np.flatnonzero(losable)
    moved = np.zeros(0, int) if losable is None else np.flatnonzero(network.transfers.diagonal())
    untimed = len(moved) + len(lossy)
    refusals = []  # for each dispatcher that can turn arrivals away, an activity whose rate the refusals have
    blockable = network.room.T @ np.isfinite(network.capacity) > 0
    for members in () if losable is None else (rows[[r]].indices for r in network.dispatchers):
        if useful[members].any() and (blockable[members].all() or not useful[members].all()):
            refusals.append(members[useful[members]][0])
    # A refusal takes the dispatcher's time and moves nothing. A loss at a queue removes a packet and takes no time.
    timed = np.concatenate([real, refusals]).astype(int)
    own = sparse.eye_array(network.num_activities, format="csr")[np.diff(network.sparse_C.indptr) == 0]
    C, m = sparse.vstack([rows, own, pools], format="csc")[:, timed], network.num_queues
    effects = [
        (network.feeds - network.takes)[:, real],
        sparse.csc_array((m, len(refusals))),
        network.transfers[:, moved],
    ]
    flows = Flows(
        effects=sparse.hstack([*effects, -sparse.eye_array(m, format="csc")[:, lossy]], format="csc"),
        arrivals=network.mean_arrivals,
        C=sparse.hstack([C, sparse.csc_array((C.shape[0], untimed))], format="csc"),
        servers=np.concatenate([network.servers, np.ones(own.shape[0], int), pool_servers]),
        dispatchers=np.isin(np.arange(C.shape[0]), network.dispatchers),
        rates=CompletionRates(
            mean=np.append(rates.mean[timed], np.ones(untimed)),
            factors=[rates.factors[j] for j in timed] + [{}] * untimed,
            chances=[mode.chances for mode in network.modes],
            cycles={k: mode.lengths for k, mode in enumerate(network.modes) if mode.kind == "cycle"},
        ),
        most=np.append(np.full(len(timed) + len(moved), np.inf), [] if losable is None else losable[lossy]),
        shifts=rates.shifts,
    )
    for part in parts:
        flows = _with_part(flows, network, part)
    flows.effects.eliminate_zeros()
    if not flows.effects.shape[1]:
        raise Unbalanced
    return flows


def _with_part(flows: Flows, network: NetworkStructure, part: Part) -> Flows:
    """Add each state of the tokens as a queue, and each of its controls as an activity of one new resource."""
    (states, size), others = part.moves.shape, ~np.isin(np.arange(network.num_queues), part.queues)
    effects = ((network.feeds - network.takes).multiply(others[:, None]).tocsc()[:, part.activities]) @ part.completions
    effects.resize(flows.effects.shape[0], size)
    mean, factors = np.append(flows.rates.mean, np.ones(size)), [*flows.rates.factors, *[{}] * size]
    return Flows(
        effects=sparse.block_array([[flows.effects, effects], [None, part.moves]], format="csc"),
        arrivals=np.append(flows.arrivals, np.zeros(states)),
        C=sparse.block_array([[flows.C, None], [None, sparse.csc_array(np.ones((1, size)))]], format="csc"),
        servers=np.append(flows.servers, 1),
        dispatchers=np.append(flows.dispatchers, False),
        rates=flows.rates._replace(mean=mean, factors=factors),
        most=np.append(flows.most, np.full(size, np.inf)),
        shifts=flows.shifts,
    )


def _token_rows(tokens: Tokens, parts: list[Part]) -> dict[int, Array]:
    """Map each row of the flows' C that stands for tokens to the queues of those tokens."""
    C = tokens.network.sparse_C
    queues = [tokens.pools.queues(pool) for pool in tokens.as_resources[2]] + [part.queues for part in parts]
    return dict(enumerate(queues, C.shape[0] + np.count_nonzero(np.diff(C.indptr) == 0)))


def _losses(flows: Flows) -> Array:
    """Mark the columns of the flows that stand for a loss at a queue or at a dispatcher."""
    return (flows.C.sum(axis=0) == 0) | ((flows.C.T @ flows.dispatchers > 0) & (np.diff(flows.effects.indptr) == 0))


def _explain_pile_up(tokens: Tokens, deadline: float) -> str:
    """Write the error message that names the queues where packets pile up however much service there is."""
    network = tokens.network
    m, names = network.num_queues, network.queue_names
    flows = _flows(tokens, [], np.full(m, np.inf))
    entered = network.mean_arrivals + network.feeds @ network.is_dispatched > 0
    # A loss costs slightly more where packets enter, so the solution loses them at the last queue that they reach.
    prices = np.append(np.zeros(len(flows.most) - m), (1 + 1e-3 * entered) * np.isfinite(_losable(network)))
    piles = Program(flows, deadline).least_loss(prices)[-m:] * (prices[-m:] > 0)
    stuck, fed = [names[i] for i in np.flatnonzero(piles > 1e-6 * piles.max())[:5]], np.flatnonzero(entered)
    origin = f" that arrive at {names[fed[0]]!r}" if len(fed) == 1 and names[fed[0]] not in stuck else ""
    where, remedy = ", ".join(map(repr, stuck)), explain(network, short_of_packets(tokens, tokens.pools))
    remedy = remedy or "Add an activity that leads from there to the exit, or balance the inputs of its join."
    return f"Packets{origin} pile up in queue {where} and can never leave, so no policy is stable. {remedy}"


def _is_deterministic(network: NetworkStructure, bottleneck: list[int], token_rows: dict[int, Array]) -> bool:
    """Tell whether nothing is random in the connected parts of the network that hold the bottleneck's rows of C."""
    if network.events == "exclusive":
        return False
    size, own = network.num_activities, np.flatnonzero(np.diff(network.sparse_C.indptr) == 0)
    links = sparse.vstack([network.takes + network.feeds, network.sparse_C], format="csc")
    labels = csgraph.connected_components(incidence_graph(links), directed=False)[1]
    activities, queues, resources = np.split(labels, [size, size + network.num_queues])
    of_tokens = queues[[row[0] for row in token_rows.values()]]
    parts = np.concatenate([resources, activities[own], of_tokens])[bottleneck]
    fed = np.flatnonzero(np.isin(queues, parts) & (network.arrival_rates > 0))
    arrivals = [network.arrival_timings[i] for i in fed]
    served = np.flatnonzero(np.isin(activities, parts)).tolist()
    shifts = [servers for r, servers in network.shifts.items() if resources[r] in parts]
    return (
        not (arrivals and network.arrivals == "poisson")
        and all(_certain(network, timing) for timing in arrivals + [network.service_timings[j] for j in served])
        and all(len(network.routing.get(j, ())) <= 1 for j in served)
        and all(_follows_timetable(network, servers) for servers in shifts)
    )


def _certain(network: NetworkStructure, timing: Timing) -> bool:
    """Tell whether the times and the sizes of these arrivals or completions are all deterministic."""
    chances = np.array(timing.rate.values) * timing.stages
    return (
        len(timing.mix) == 1
        and bool((np.minimum(chances, abs(chances - 1)) < ROUNDING).all())
        and all(len(batch) == 1 for batch in timing.batch.values)
        and all(_follows_timetable(network, value) for value in (timing.rate, timing.sizes))
    )


def _follows_timetable(network: NetworkStructure, value: Modulated) -> bool:
    """Tell whether the value is constant, or changes only with a cycle."""
    return len(set(value.values)) == 1 or network.modes[value.mode].kind == "cycle"
