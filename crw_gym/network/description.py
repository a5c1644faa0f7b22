"""`Network`, the public description of a queueing network. It is validated once, and is immutable after that."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.network import arguments as read
from crw_gym.network import validation
from crw_gym.network.arguments import MAX_LENGTH, MAX_PACKETS, MAX_QUEUES, MAX_RESOURCES, Axis, frozen
from crw_gym.network.modes import Dependence, Mode, Modulated, read_each, read_modes
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import SINGLY, Mix, Timing, read_batch, read_mix, read_stages, timings

if TYPE_CHECKING:
    from crw_gym.network.loading import Loading, LoadReport
    from crw_gym.network.tokens import Tokens

ARRIVALS = ("bernoulli", "poisson")
EVENTS = ("independent", "exclusive")
_QUICK_SECONDS = 3  # the longest that a warning or a label waits for the load

Entries = ArrayLike | Sequence[object] | Mapping[Any, object]  # one value for all, one each, or some by number or name
Selected = Mapping[Any, object] | None  # entries for some queues or activities, by number or name

_INDEPENDENT_OF_RATES = (
    *("takes", "feeds", "room", "structure", "extended", "most_servers", "largest_batches"),
    *("dispatchers", "is_dispatched", "must_run", "bounded", "starved", "is_held", "is_non_idling", "transfers"),
)


class Network(NetworkStructure):
    """A Controlled Random Walk network of m queues, l activities and r resources.

    Time passes in slots. In each slot a control u says how many servers run each activity, subject to `C @ u <=
    servers`. An activity that completes changes the queue lengths by its column of `B`, and then new packets arrive.
    Under independent events every rate is a probability or a mean per slot. Under exclusive events rates are per unit
    of time, and one unit of time is `event_rate` slots.

    Where an argument has shape (m,), (l,) or (r,), one value may stand for all entries, and a mapping by number (from
    0) or by name may give only the entries that are not the default. Each argument is also a read-only attribute; use
    `replace` for a changed copy. Two networks are equal if they differ at most in their names.

    Args:
        B: (m, l) integers, dense or SciPy sparse. Column j is what one completion of activity j adds to each queue, so
            packets that it takes are negative.
        C: (r, l) zeros and ones, dense or SciPy sparse: the constituency matrix. Row k marks the activities that need a
            server of resource k.
        arrival_rates: (m,) the rate of arrivals from outside at each queue.
        service_rates: (l,) the probability that a running activity completes in a slot, or its rate under exclusive
            events.
        costs: (m,) the cost of holding one packet for one slot.
        arrivals: The distribution of a slot's arrivals under independent events, "bernoulli" or "poisson".
        events: "independent" if all arrivals and completions of a slot are sampled independently, or "exclusive" for at
            most one event per slot, which is the uniformisation of a continuous-time network.
        routing: `{activity: {queue or None: probability}}`. On completion the activity also puts one packet in a queue
            that is drawn with these probabilities. `None` is the exit.
        batches: `{activity: count or {count: probability}}`. The activity completes that many times at once, as far as
            packets are waiting. A batch is routed as a whole.
        queue_names: m distinct names, by default Q1, Q2 and so on.
        activity_names: l distinct names, by default u1, u2 and so on.
        resource_names: r distinct names, by default R1, R2 and so on.
        modes: Processes that no action affects, such as a channel or the hour, by name. Each is `{"draw": {state:
            probability}}` if it is sampled afresh in each slot, `{"moves": {state: {next state: probability or rate}}}`
            for a Markov chain, `{"cycle": {state: duration}}` for a timetable, or `{"periods": number, "length":
            duration}` for a cycle of equal periods. Add `"observed": False` to hide it from the agent. An entry of
            `arrival_rates`, `service_rates`, `batches` or `servers` may then be `{mode: {state: value}}`, or `{mode:
            array}` with a value for each state.
        stages: (l,) the number of stages of an Erlang service time. The mean stays the same.
        mix: `{activity: {multiple of the mean time: probability}}`, for a hyperexponential service time. The multiples
            are scaled to mean 1.
        arrival_stages: (m,) the number of stages of an Erlang time between arrivals.
        arrival_mix: `{queue: {multiple of the mean time: probability}}`, for a hyperexponential time between arrivals.
        arrival_batch: `{queue: count or {count: probability}}`, for packets that arrive in groups. The queue's arrival
            rate then counts groups.
        servers: (r,) the number of servers of each resource. They may run the same activity or different ones. A number
            that depends on an observed mode gives shifts, and may be 0. The attribute then holds the largest number.
        idle: (r,) False for a non-idling resource, which must run an admissible activity if there is one. If none of
            its activities takes from a queue, it is a dispatcher: a stream of arrivals that the agent routes.
        activity_costs: (l,) the cost of each completion. A negative one is a reward.
        capacity: (m,) the most packets in a queue, those in service included. None or infinity means no limit.
        abandonment: (m,) the rate at which each packet that is not in service leaves.
        loss_cost: (m,) the cost of each packet that finds no room or abandons.
        initial: (m,) the queue lengths at the start of an episode.
        preemptive: (r,) False for a resource whose servers keep a packet from the start of its service until the end.
        waiting_cost: (m,) the cost per slot of each packet that is not in service, on top of `costs`.
        abandon_to: `{queue: queue}`. A packet that abandons the first queue joins the second, and is lost only if that
            is full.

    Attributes:
        num_queues (int): The number of queues, m.
        num_activities (int): The number of activities, l.
        arrival_rates (numpy.ndarray): (m,) the arrival rates, averaged over the states of the modes.
        service_rates (numpy.ndarray): (l,) the service rates, averaged over the states of the modes.
        arrival_timings (tuple): For each queue, the `rate`, `batch`, `stages` and `mix` of its arrivals, with the rate
        and the batch in each state of their modes.
        service_timings (tuple): The same for the completions of each activity.
        shifts (Mapping): For each resource whose servers depend on a mode, the number of that `mode` and the `values`
            in its states.
        modes (tuple): Each mode, with its `name`, `kind`, `states`, stationary `chances` and whether it is `observed`.

    Raises:
        ValueError: If an argument is malformed or out of range, or if a combination has no meaning. The message names
            the value and the remedy.

    Example:
        Two queues in series, of which the second has the slower server:

        >>> from crw_gym import Network
        >>> tandem = Network(B=[[-1, 0], [1, -1]], C=[[1, 0], [0, 1]], arrival_rates=[0.3, 0], service_rates=[0.5, 0.4])
        >>> tandem.load
        0.75
        >>> tandem.loading.bottleneck
        (1,)
        >>> tandem.replace(servers={"R2": 2}).load
        0.6
        >>> tandem.at_load(0.9).arrival_rates.tolist()
        [0.36, 0.0]
    """

    _law = "buffered"  # which decides whether running activities hold their tokens; see `under_law`

    def __init__(
        self,
        B: ArrayLike,
        C: ArrayLike,
        arrival_rates: Entries,
        *,
        service_rates: Entries = 1,
        costs: Entries = 1,
        arrivals: str = "bernoulli",
        events: str = "independent",
        routing: Selected = None,
        batches: Selected = None,
        queue_names: Sequence[str] | None = None,
        activity_names: Sequence[str] | None = None,
        resource_names: Sequence[str] | None = None,
        modes: Mapping[str, Mapping[str, object]] | Sequence[Mode] | None = None,
        stages: Entries = 1,
        mix: Selected = None,
        arrival_stages: Entries = 1,
        arrival_mix: Selected = None,
        arrival_batch: Selected = None,
        servers: Entries = 1,
        idle: Entries = True,
        activity_costs: Entries = 0,
        capacity: Entries | None = None,
        abandonment: Entries = 0,
        loss_cost: Entries = 0,
        initial: Entries = 0,
        preemptive: Entries = True,
        waiting_cost: Entries = 0,
        abandon_to: Selected = None,
    ) -> None:
        effects = read.matrix("B", B, "queue", MAX_QUEUES, -MAX_PACKETS, MAX_PACKETS)
        members = read.matrix("C", C, "resource", MAX_RESOURCES, 0, 1)
        m, size = effects.shape
        if m == 0 or size == 0:
            raise ValueError(f"B has shape {effects.shape}; a network needs a queue and an activity.")
        if members.shape[1] != size:
            raise ValueError(f"C has shape {members.shape} but B has {effects.shape}; both need a column per activity.")
        queues = Axis("queue", read.names("queue_names", queue_names, "Q", m))
        activities = Axis("activity", read.names("activity_names", activity_names, "u", size))
        resources = Axis("resource", read.names("resource_names", resource_names, "R", members.shape[0]))
        vars(self).update(
            sparse_B=effects,
            sparse_C=members,
            num_queues=m,
            num_activities=size,
            queue_names=queues.names,
            activity_names=activities.names,
            resource_names=resources.names,
            arrivals=checks.one_of("arrivals", arrivals, ARRIVALS),
            events=checks.one_of("events", events, EVENTS),
            modes=read_modes(modes, events == "exclusive"),
            routing=MappingProxyType(activities.selected("routing", routing, partial(_read_route, queues))),
            costs=queues.array("costs", costs, 1, read.amount),
            stages=activities.array("stages", stages, 1, read_stages),
            mix=_proper_mixes(activities.selected("mix", mix, read_mix)),
            arrival_stages=queues.array("arrival_stages", arrival_stages, 1, read_stages),
            arrival_mix=_proper_mixes(queues.selected("arrival_mix", arrival_mix, read_mix)),
            idle=resources.array("idle", idle, True, read.flag),
            activity_costs=activities.array("activity_costs", activity_costs, 0, read.signed),
            capacity=queues.array("capacity", capacity, None, read.limit),
            abandonment=queues.array("abandonment", abandonment, 0, read.amount),
            loss_cost=queues.array("loss_cost", loss_cost, 0, read.amount),
            initial=queues.array("initial", initial, 0, partial(checks.whole, most=MAX_LENGTH)),
            preemptive=resources.array("preemptive", preemptive, True, read.flag),
            waiting_cost=queues.array("waiting_cost", waiting_cost, 0, read.amount),
            abandon_to=MappingProxyType(queues.selected("abandon_to", abandon_to, partial(_read_queue, queues))),
        )
        self._read_servers(resources, servers)
        self._read_arrivals(queues, arrival_rates, arrival_batch)
        self._read_services(activities, service_rates, batches)
        validation.check(self)

    def _read_servers(self, resources: Axis, servers: Entries) -> None:
        counts = read_each(resources, "servers", servers, 1, Dependence(self.modes).servers)
        vars(self).update(
            servers=frozen(np.array([max(count.values) for count in counts], int)),
            shifts=MappingProxyType({r: count for r, count in enumerate(counts) if count.mode >= 0}),
        )

    def _read_arrivals(self, queues: Axis, arrival_rates: Entries, arrival_batch: Selected) -> None:
        rates = read_each(queues, "arrival_rates", arrival_rates, 0, Dependence(self.modes).rate)
        sizes = queues.selected("arrival_batch", arrival_batch, read_batch)
        groups = {i: Modulated(-1, (size,)) for i, size in sizes.items()}
        vars(self).update(
            arrival_rates=frozen(np.array([rate.mean(self.modes) for rate in rates])),
            arrival_batch=MappingProxyType({i: group.values[0] for i, group in groups.items() if group != SINGLY}),
            arrival_timings=timings(rates, groups, self.arrival_stages.tolist(), self.arrival_mix),
        )

    def _read_services(self, activities: Axis, service_rates: Entries, batches: Selected) -> None:
        rates = read_each(activities, "service_rates", service_rates, 1, Dependence(self.modes).rate)
        sizes = activities.selected("batches", batches, partial(Dependence(self.modes).read, check=read_batch))
        vars(self).update(
            service_rates=frozen(np.array([rate.mean(self.modes) for rate in rates])),
            batches=MappingProxyType({j: MappingProxyType(size.argument(self.modes)) for j, size in sizes.items()}),
            service_timings=timings(rates, sizes, self.stages.tolist(), self.mix),
        )

    @property
    def load(self) -> float:
        """The load ρ: the least share of slots in which a mixture of controls balances the mean arrivals.

        Below 1 the network can be stabilised (section 3.1 of the paper). This is the offered load: a packet counts as
        lost only if no amount of service could carry it. `loading` says whether the value is exact.

        Raises:
            ValueError: If some arrivals can never leave. The message names the queue in which they pile up.
        """
        return self.loading.load

    def replace(self, **changes: Any) -> "Network":
        """Make a copy with some of the constructor's arguments changed.

        Args:
            **changes: Any arguments of `Network`. Each replaces the old argument as a whole, so the entries that a
                mapping leaves out return to their defaults.

        Returns:
            The new network.

        Raises:
            ValueError: If the changed network is not valid.
            TypeError: If a keyword is not an argument of `Network`.
        """
        return Network(**self.arguments | changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_network` reads back as an equal network with the same names.

        Args:
            path: The file, which is written atomically. It is JSON if the name ends in .json, and otherwise YAML.

        Raises:
            ValueError: If the file would be too large to be read again.
            OSError: If the file cannot be written.
        """
        from crw_gym.network.saving import save  # keeps YAML out of start-up

        save(self, path)

    @cached_property
    def loading(self) -> "Loading":
        """The load together with its bottleneck and whether it is only an estimate, as a `Loading`.

        Raises:
            ValueError: If some arrivals can never leave.
        """
        return self._load_report.loading

    @cached_property
    def _load_report(self) -> "LoadReport":
        return self._find_load(math.inf)

    def _find_load(self, seconds: float) -> "LoadReport":
        from crw_gym.network.loading import find_loading  # keeps SciPy out of start-up

        return find_loading(self._tokens, seconds)

    @cached_property
    def _tokens(self) -> "Tokens":
        from crw_gym.network.tokens import Tokens

        return Tokens(self, self._law)

    @cached_property
    def quick_load(self) -> float:
        """The load, or NaN if it takes more than three seconds to find. Warnings and labels use this.

        Raises:
            ValueError: If some arrivals can never leave.
        """
        with contextlib.suppress(TimeoutError):
            vars(self)["_load_report"] = vars(self).get("_load_report") or self._find_load(_QUICK_SECONDS)
            return self.load
        return np.nan

    def at_load(self, load: float) -> "Network":
        """Make a copy whose arrival rates are all scaled by one factor, so that it has the given load.

        The rates are scaled in every state of the modes, and so are those of arrivals that the agent routes.

        Args:
            load: The load of the copy, at least 0. It may be above 1.

        Returns:
            The new network.

        Raises:
            ValueError: If `load` is negative or not finite, if the network has no arrivals or some can never leave, or
                if a scaled rate is out of range, such as a probability above 1.
        """
        return self._at_load(load, self.replace)

    def _at_load(self, load: float, replace: Callable[..., "Network"]) -> "Network":
        """`at_load`, where `replace` makes the copy from the new `arrival_rates` and `service_rates`."""
        if load != 0:
            load = checks.positive("load", load)
        if self.load == 0:
            raise ValueError(f"load={load} scales the arrivals, but there are none. Give arrival_rates.")

        factor, services = load / self.load, self.arguments["service_rates"]

        def scaled_rate(timing: Timing) -> object:
            # Twelve digits drop the solver's rounding, so that load=0.7 on Fig. 1.1 is the rate 0.7 exactly.
            rates = tuple(float(f"{rate * factor:.12g}") for rate in timing.rate.values)
            return timing.rate._replace(values=rates).argument(self.modes)

        for j in np.flatnonzero(self.is_dispatched):
            services[j] = scaled_rate(self.service_timings[j])
        try:
            scaled = replace(arrival_rates=list(map(scaled_rate, self.arrival_timings)), service_rates=services)
        except ValueError as error:
            raise ValueError(f"load={load} is out of reach: {error}") from None
        report = self._load_report._replace(loading=self.loading._replace(load=float(load)))
        vars(scaled).update(_law=self._law, _load_report=report)
        return scaled

    def _with_rates(self, arrival_rates: Entries, service_rates: Entries) -> "Network":
        """A quick `replace` of the rates, none of which may become or cease to be 0. All else is shared."""
        copy, lazy = object.__new__(Network), {name for name in vars(self) if hasattr(Network, name)}
        vars(copy).update({name: value for name, value in vars(self).items() if name not in lazy})
        vars(copy).update({name: getattr(self, name) for name in _INDEPENDENT_OF_RATES})
        copy._read_arrivals(Axis("queue", self.queue_names), arrival_rates, self.arrival_batch)
        if self.dispatchers:
            copy._read_services(Axis("activity", self.activity_names), service_rates, self.batches)
        validation.check(copy)
        return copy

    @cached_property
    def overloaded(self) -> bool:
        """Whether no policy is stable, even if it loses all the packets that may be lost.

        A load of exactly 1 is overload unless the network is deterministic. The answer is False if it cannot be found
        within a few seconds.
        """
        from crw_gym.network.loading import is_overloaded

        known = vars(self).get("_load_report")
        if (known and known.loading.load < 0.99) or self.bounded.all():
            return False
        try:
            return is_overloaded(self._tokens, _QUICK_SECONDS)
        except (TimeoutError, ValueError):
            return False

    @cached_property
    def bounded(self) -> Array:
        """(m,) bool: the queues that stay bounded under every policy, by a capacity, abandonment or a closed loop."""
        from crw_gym.network import bounds

        return frozen(bounds.bounded(self))

    @cached_property
    def holds_jobs(self) -> Array:
        """(m,) bool: queues of jobs, as opposed to stock and to tokens that stand for machines, cards or set-ups.

        Jobs are what arrives or is offered for admission, and what becomes of it, a token that a job occupies included.
        In a closed network they are the circulating packets.
        """
        from crw_gym.network import jobs

        return frozen(jobs.holds_jobs(self))

    @cached_property
    def starved(self) -> Mapping[int, str]:
        """The activities that no policy can ever run from the `initial` lengths, as `{number: reason}`.

        Each one that is listed can indeed never run, but unusual causes may be missed.
        """
        from crw_gym.network.starvation import never_running

        return MappingProxyType(never_running(self._tokens))

    def deadlocked(self, lengths: ArrayLike) -> bool:
        """Tell whether full queues block each other for ever.

        Args:
            lengths: (m,) queue lengths, or (n, m) for several states.

        Returns:
            True if, from one of these states on, some activity can never run again although it could without the
            capacities.

        Raises:
            ValueError: If `lengths` has another shape, or an entry that is negative or not whole.
        """
        from crw_gym.network import bounds

        states = np.atleast_2d(checks.states("lengths", lengths, self.num_queues))
        return any(bounds.deadlocked(self, x) for x in states)

    def __eq__(self, other: object) -> bool:
        """Networks are equal if they behave alike, whatever their names."""
        return isinstance(other, Network) and self.description == other.description

    def __hash__(self) -> int:
        return hash(digest(self.description))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Network is immutable. Use network.replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Network is immutable.")

    def __getstate__(self) -> dict[str, object]:
        return self.arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Network.__init__(self, **arguments)

    def __deepcopy__(self, memo: object) -> "Network":
        return self

    def __repr__(self) -> str:
        return f"<Network of {self.num_queues} queues and {self.num_activities} activities, {self.events} events>"


def under_law(network: Network, law: str) -> Network:
    """Return an equal network whose load and starved activities are those under the named law.

    The law matters only where there are tokens or starved activities. Any other network is returned as it is.
    """
    if law == network._law:
        return network
    if network._law == Network._law and not (network._tokens.queues.any() or network.starved):
        return network
    copy = network.replace()
    vars(copy)["_law"] = law
    return copy


def load_report(network: Network) -> "LoadReport":
    """Return `network.loading` together with the part that tokens play in it."""
    return network._load_report


def digest(data: object) -> str:
    """A short key for plain data, the same in every process."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]


def _proper_mixes(mixes: Mapping[int, Mix]) -> Mapping[int, Mix]:
    """Drop the mixes that have a single branch, since they change nothing."""
    return MappingProxyType({k: mix for k, mix in mixes.items() if len(mix) > 1})


def _read_queue(queues: Axis, label: str, value: object) -> int:
    return checks.position("queue", value, queues.names)


def _read_route(queues: Axis, label: str, value: object) -> Mapping[int | None, float]:
    return read.shares(label, value, lambda to: None if to is None else checks.position("queue", to, queues.names))
