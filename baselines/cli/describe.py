"""`crw-gym describe` prints a network's modes, queues, activities and resources, and its load and bottleneck."""

import math
import shutil
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from baselines.cli import inputs
from baselines.infrastructure.table import Table, print_table
from baselines.optimum.store import known_optimum
from crw_gym.checks import Array
from crw_gym.controls.table import MAX_CONTROLS
from crw_gym.env.model import Model
from crw_gym.network import Network
from crw_gym.network.bounds import conserved
from crw_gym.network.completion_rates import is_bound_by_held_servers
from crw_gym.network.description import load_report
from crw_gym.network.modes import Mode, Modulated
from crw_gym.network.structure import UNUSED, column
from crw_gym.network.timing import SINGLY, Timing
from crw_gym.render.text import routes

_LISTED = 30  # the most names in one line of facts


def run(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    network = model.network
    facts = Table(env, ["", ""], list(_facts(model)), text_columns=2)
    model.warn_if_unstable()
    for table in (_modes(network), _queues(network), _activities(network), _timings(network), _pools(network), facts):
        if table.rows:
            print_table(table, width=shutil.get_terminal_size().columns)


def _number(value: float) -> str:
    return "" if value == math.inf else f"{value:.6g}"


def _with_numbers(table: Table, network: Network, columns: Mapping[str, str]) -> Table:
    """Add a column for each `{attribute of the network: title}`, unless its feature is not in use."""
    shown = [name for name in columns if name not in UNUSED or network.used(name)]
    arrays = {columns[name]: getattr(network, name) for name in shown}
    rows = [[*row, *(_number(array[k]) for array in arrays.values())] for k, row in enumerate(table.rows)]
    return table._replace(header=[*table.header, *arrays], rows=rows)


def _queues(network: Network) -> Table:
    columns = {"arrival_rates": "arrival rate", "costs": "cost", "waiting_cost": "waiting cost", "capacity": "capacity"}
    columns |= {"abandonment": "abandonment", "loss_cost": "loss cost", "initial": "initial"}
    names = network.queue_names
    table = Table("Queues", ["name"], [[name] for name in names])
    if network.abandon_to:
        rows = [[name, names[network.abandon_to[i]] if i in network.abandon_to else ""] for i, name in enumerate(names)]
        table = Table("Queues", ["name", "abandons to"], rows, text_columns=2)
    return _with_numbers(table, network, columns)


def _activities(network: Network) -> Table:
    rows = [
        [name, route, ", ".join(network.resource_names[r] for r in column(network.sparse_C, j))]
        for j, (name, route) in enumerate(zip(network.activity_names, routes(network), strict=True))
    ]
    table = Table("Activities", ["name", "route", "resources"], rows, text_columns=3)
    return _with_numbers(table, network, {"service_rates": "rate", "activity_costs": "cost"})


def _pools(network: Network) -> Table:
    """The table of resources that have several servers or shifts, may not idle, or are non-preemptive."""
    rows = []
    for r in sorted({*np.flatnonzero((network.servers > 1) | ~network.idle | ~network.preemptive), *network.shifts}):
        duty = "routes arrivals" if r in network.dispatchers else "may idle" if network.idle[r] else "cannot idle"
        servers = _by_mode(network, network.shifts[r], str) if r in network.shifts else str(network.servers[r])
        rows.append([network.resource_names[r], duty + ", non-preemptive" * (not network.preemptive[r]), servers])
    return Table("Resources", ["name", "duty", "servers"], rows, text_columns=3 if network.shifts else 2)


def _modes(network: Network) -> Table:
    rows = [[mode.name, "observed" if mode.observed else "hidden", _dynamics(mode)] for mode in network.modes]
    return Table("Modes", ["name", "seen", "law"], rows, text_columns=3)


def _dynamics(mode: Mode) -> str:
    """How a mode changes, in words: drawn anew in each slot, as a fixed cycle, or as a Markov chain."""
    if mode.in_periods:
        return f"a cycle of {len(mode.states):,} periods of length {mode.lengths[0]:g}"
    entries = mode.argument[mode.kind]
    if mode.kind == "draw":
        return f"drawn in each slot: {_distribution(entries)}"
    if mode.kind == "cycle":
        return "a cycle: " + ", then ".join(f"{state} for {length:g}" for state, length in entries.items())
    moves = [f"{state} -> {to} ({rate:g})" for state, row in entries.items() for to, rate in row.items()]
    stationary = dict(zip(mode.states, mode.chances, strict=True))
    return f"a chain: {_abridged(moves)}; in the long run {_distribution(stationary)}"


def _timings(network: Network) -> Table:
    """The table of arrivals and services that are modulated, come in batches or have phase-type times."""
    names = [f"arrivals at {name}" for name in network.queue_names] + list(network.activity_names)
    texts = ("; ".join(_details(network, timing)) for timing in network.arrival_timings + network.service_timings)
    rows = [[name, text] for name, text in zip(names, texts, strict=True) if text]
    return Table("Timing", ["of", "beyond the mean rate"], rows, text_columns=2)


def _details(network: Network, timing: Timing) -> Iterator[str]:
    """Yield a phrase for each way in which a timing differs from single events at a constant rate."""
    if timing.rate.mode >= 0:
        yield f"rate {_by_mode(network, timing.rate, _number)}"
    if timing.batch.mode >= 0:
        yield f"batch {_by_mode(network, timing.batch, _distribution)}"
    elif timing.batch != SINGLY:
        yield f"in batches of {_distribution(timing.batch.values[0])}"
    if timing.stages > 1:
        yield f"{timing.stages} stages"
    if len(timing.mix) > 1:
        yield f"{_distribution({_number(k): p for k, p in timing.mix.items()})} times the mean time"


def _by_mode(network: Network, value: Modulated, show: Callable[..., str]) -> str:
    """A value in each state of its mode, in words. Periods are listed in order, without their names."""
    mode = network.modes[value.mode]
    if mode.in_periods:
        return f"by {mode.name}: {_abridged(list(map(show, value.values)))}"
    states = ", ".join(f"{show(v)} if {state}" for state, v in zip(mode.states, value.values, strict=True))
    return f"by {mode.name}: {states}"


def _distribution(shares: Mapping[str, float] | Mapping[int, float]) -> str:
    """A discrete distribution in words, such as "1 (0.5) or 2 (0.5)"."""
    texts = (f"{outcome} ({share:.4g})" if len(shares) > 1 else str(outcome) for outcome, share in shares.items())
    return " or ".join(texts)


def _abridged(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED:,} more" if names[_LISTED:] else "")


def _queue_names(network: Network, queues: Array) -> str:
    return _abridged([network.queue_names[i] for i in np.flatnonzero(queues)])


def _facts(model: Model) -> Iterator[list[str]]:
    """Yield the rows, each a label and a text, of the table about the network as a whole."""
    network, optimum = model.network, known_optimum(model)
    if network.events == "independent":
        yield ["events", f"independent, with {network.arrivals} arrivals"]
    else:
        yield ["events", f"exclusive, with {network.event_rate:.6g} slots per unit of time"]
    yield ["controls", f"{len(table.parent):,}" if (table := model.coding.listed) else f"more than {MAX_CONTROLS:,}"]
    yield ["actions", model.encoding]
    if network.starved and model.load == math.inf:
        yield ["load", "infinite, as some arrivals can never leave"]
    else:
        yield from _load(network)
    if network.bounded.any():
        yield ["bounded", "every queue" if network.bounded.all() else _queue_names(network, network.bounded)]
    tokens = conserved(network)
    for title, queues in (("tokens", tokens & ~network.holds_jobs), ("stock", ~tokens & ~network.holds_jobs)):
        if queues.any():
            yield [title, _queue_names(network, queues)]
    if network.starved:
        yield ["can never run", _abridged([network.activity_names[j] for j in network.starved])]
    yield ["optimum", "not known; try crw-gym solve" if optimum is None else f"{optimum:.5g}"]


def _load(network: Network) -> Iterator[list[str]]:
    """Yield the rows for the load, for any caveat about it, and for the bottleneck."""
    (load, resources, estimated), tokens, exact_for_tokens = load_report(network)
    yield ["load", f"{load:.3g} (estimated)" if estimated else f"{load:.6g}"]
    if estimated and network.blocks:
        yield ["", "Time spent blocked by a full queue is not counted, so the true load may be higher."]
    elif not exact_for_tokens:
        yield ["", "Time spent waiting for tokens is not counted in full, so the true load may be higher."]
    elif is_bound_by_held_servers(network):
        yield ["", "A server that cannot be interrupted may outlast its shift or a mode's state, which is not counted."]
    elif estimated:
        yield ["", "The modes have too many joint states to go through."]
    if load >= 1 and not network.overloaded:
        yield ["", "This is no overload, as packets can be lost or nothing is left to chance."]
    names = [network.resource_names[r] for r in resources]
    if tokens:
        names.append(f"the tokens in {_abridged([network.queue_names[i] for i in tokens])}")
    yield ["bottleneck", _abridged(names) or "no resource"]
