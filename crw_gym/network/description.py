"""The description of a queueing network, validated once and immutable."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.network import arguments as read
from crw_gym.network import validation
from crw_gym.network.arguments import MAX_LENGTH, MAX_PACKETS, MAX_QUEUES, MAX_RESOURCES, MAX_SERVERS, Axis, frozen
from crw_gym.network.modes import Dependence, Mode, Modulated, read_modes
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import SINGLY, Timing, read_batch, read_mix, read_rates, read_stages, timings

if TYPE_CHECKING:
    from crw_gym.network.loading import Loading, LoadReport
    from crw_gym.network.tokens import Tokens

ARRIVALS = ("bernoulli", "poisson")
EVENTS = ("independent", "exclusive")
_QUICK = 3  # seconds

Entries = ArrayLike | Sequence[Any] | Mapping[Any, Any]  # one value for all, one each, or some by number or name
Some = Mapping[Any, Any] | None


class Network(NetworkStructure):
    """A Controlled Random Walk network of m queues and l activities.

    Args:
        B: (m, l) integers, what each activity does to the queues when it completes.
        C: (r, l) zeros and ones. Each row is a resource, which runs at most one of its activities in a slot.
        arrival_rates: (m,) mean arrivals per slot, or rates under exclusive events.
        service_rates: (l,) chances that a running activity completes, or rates under exclusive events.
        costs: (m,) the cost of holding one packet for one slot.
        arrivals: "bernoulli" or "poisson".
        events: "independent", or "exclusive" for one event per slot (a uniformised continuous-time network).
        routing: `{activity: {queue or None: share}}`. On completion the activity also puts one packet in a
            queue drawn with these shares; `None` is the exit.
        batches: `{activity: {count: share}}`. The activity completes that many times at once, as far as
            packets are waiting. A batch is routed as a whole.
        queue_names, activity_names, resource_names: by default Q1, u1 and R1 onwards.
        modes: `{name: {"draw" or "moves" or "cycle": ..., "observed": True}}`. An entry of `arrival_rates`,
            `service_rates` or `batches` may then be `{mode: {state: value}}`.
        stages, arrival_stages: (l,) and (m,) the stages of a service or a gap, each that many times as fast.
        mix, arrival_mix: `{activity or queue: {multiple of the mean time: chance}}`.
        arrival_batch: `{queue: count or {count: share}}`. Its arrival rate then counts groups.
        servers: (r,) how many activities each resource runs at once, the same one or several.
        idle: (r,) False for a resource that must run an admissible activity if there is one.
        activity_costs: (l,) charged for each completion. They may be negative.
        capacity: (m,) the most packets in a queue, those in service included; None or infinity for no limit.
        abandonment: (m,) the rate at which each packet that is not in service leaves.
        loss_cost: (m,) charged for each packet that finds no room or abandons.
        initial: (m,) the lengths at the start.

    One value may stand for a whole vector, and a mapping by number or name for the entries that are not the default.
    Each argument is an attribute. The attributes `arrival_rates` and `service_rates` are means over the modes, and
    `arrival_timings` and `service_timings` have the detail.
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
        routing: Some = None,
        batches: Some = None,
        queue_names: Sequence[str] | None = None,
        activity_names: Sequence[str] | None = None,
        resource_names: Sequence[str] | None = None,
        modes: Mapping[str, Mapping[str, Any]] | Sequence[Mode] | None = None,
        stages: Entries = 1,
        mix: Some = None,
        arrival_stages: Entries = 1,
        arrival_mix: Some = None,
        arrival_batch: Some = None,
        servers: Entries = 1,
        idle: Entries = True,
        activity_costs: Entries = 0,
        capacity: Entries | None = None,
        abandonment: Entries = 0,
        loss_cost: Entries = 0,
        initial: Entries = 0,
    ) -> None:
        effects = read.matrix("B", B, "queue", MAX_QUEUES, -MAX_PACKETS, MAX_PACKETS)
        members = read.matrix("C", C, "resource", MAX_RESOURCES, 0, 1)
        m, size = effects.shape
        if m == 0 or size == 0:
            raise ValueError(f"B has shape {effects.shape}; a network needs a queue and an activity.")
        if members.shape[1] != size:
            raise ValueError(
                f"C has shape {members.shape} but B has {effects.shape}; both need one column per activity."
            )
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
            routing=MappingProxyType(activities.some("routing", routing, partial(_read_route, queues))),
            costs=queues.array("costs", costs, 1, read.amount),
            stages=activities.array("stages", stages, 1, read_stages),
            mix=_mixed(activities.some("mix", mix, read_mix)),
            arrival_stages=queues.array("arrival_stages", arrival_stages, 1, read_stages),
            arrival_mix=_mixed(queues.some("arrival_mix", arrival_mix, read_mix)),
            servers=resources.array("servers", servers, 1, partial(checks.whole, least=1, most=MAX_SERVERS)),
            idle=resources.array("idle", idle, True, read.flag),
            activity_costs=activities.array("activity_costs", activity_costs, 0, read.signed),
            capacity=queues.array("capacity", capacity, None, read.limit),
            abandonment=queues.array("abandonment", abandonment, 0, read.amount),
            loss_cost=queues.array("loss_cost", loss_cost, 0, read.amount),
            initial=queues.array("initial", initial, 0, partial(checks.whole, most=MAX_LENGTH)),
        )
        self._read_arrivals(queues, arrival_rates, arrival_batch)
        self._read_services(activities, service_rates, batches)
        validation.check(self)

    def _read_arrivals(self, queues: Axis, arrival_rates: Entries, arrival_batch: Some) -> None:
        rates = read_rates(queues, "arrival_rates", arrival_rates, 0, Dependence(self.modes))
        groups = {i: Modulated(-1, (g,)) for i, g in queues.some("arrival_batch", arrival_batch, read_batch).items()}
        vars(self).update(
            arrival_rates=frozen(np.array([rate.mean(self.modes) for rate in rates])),
            arrival_batch=MappingProxyType({i: group.values[0] for i, group in groups.items() if group != SINGLY}),
            arrival_timings=timings(rates, groups, self.arrival_stages.tolist(), self.arrival_mix),
        )

    def _read_services(self, activities: Axis, service_rates: Entries, batches: Some) -> None:
        modes = Dependence(self.modes)
        rates = read_rates(activities, "service_rates", service_rates, 1, modes)
        sizes = activities.some("batches", batches, partial(modes.read, check=read_batch))
        vars(self).update(
            service_rates=frozen(np.array([rate.mean(self.modes) for rate in rates])),
            batches=MappingProxyType({j: MappingProxyType(size.argument(self.modes)) for j, size in sizes.items()}),
            service_timings=timings(rates, sizes, self.stages.tolist(), self.mix),
        )

    @property
    def load(self) -> float:
        """The least share of slots in which real 0/1 controls balance the mean arrivals (section 3.1).

        It is the offered load, as if nothing were lost, and below 1 the network can be stabilised.
        Raises ValueError if some arrivals can never leave.
        """
        return self.loading.load

    def replace(self, **changes: Any) -> "Network":
        """A copy with some of the constructor's arguments changed."""
        return Network(**self.arguments | changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that loads back equal, names included: JSON if the path ends in .json, and otherwise YAML."""
        from crw_gym.network.saving import save  # keeps YAML out of start-up

        save(self, path)

    @cached_property
    def loading(self) -> "Loading":
        """The load, its bottleneck, and whether it is only an estimate."""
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
        """The load, or NaN if it is one of the hard ones, which must not hold up a mere warning or label."""
        with contextlib.suppress(TimeoutError):
            vars(self)["_load_report"] = vars(self).get("_load_report") or self._find_load(_QUICK)
            return self.load
        return np.nan

    def at_load(self, load: float) -> "Network":
        """A copy with all arrivals scaled to that load, in every state of the modes and at the doors too."""
        if load != 0:
            load = checks.positive("load", load)
        if self.load == 0:
            raise ValueError(f"load={load} scales the arrivals, but there are none. Give arrival_rates.")

        def times(timing: Timing, factor: float) -> Any:
            # Twelve digits drop the solver's rounding, so that load=0.7 on Fig. 1.1 is the rate 0.7 exactly.
            rates = tuple(float(f"{rate * factor:.12g}") for rate in timing.rate.values)
            return timing.rate._replace(values=rates).argument(self.modes)

        factor, services = load / self.load, self.arguments["service_rates"]
        for j in np.flatnonzero(self.is_dispatched):
            services[j] = times(self.service_timings[j], factor)
        try:
            scaled = self.replace(
                arrival_rates=[times(t, factor) for t in self.arrival_timings], service_rates=services
            )
        except ValueError as error:
            raise ValueError(f"load={load} is out of reach: {error}") from None
        report = self._load_report._replace(loading=self.loading._replace(load=float(load)))
        vars(scaled).update(_law=self._law, _load_report=report)
        return scaled

    @cached_property
    def overloaded(self) -> bool:
        """Whether no policy is stable, even with losses. False where that is too hard to find in a few seconds."""
        from crw_gym.network.loading import is_overloaded

        known = vars(self).get("_load_report")
        if (known and known.loading.load < 0.99) or self.bounded.all():
            return False
        try:
            return is_overloaded(self._tokens, _QUICK)
        except (TimeoutError, ValueError):
            return False

    @cached_property
    def bounded(self) -> Array:
        """(m,) bool: queues that no policy lets grow without bound, by capacity, abandonment or conservation."""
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
        """The activities that no policy can ever run from the `initial` lengths, by number, each with the reason."""
        from crw_gym.network.starvation import never_running

        return MappingProxyType(never_running(self._tokens))

    def deadlocked(self, lengths: ArrayLike) -> bool:
        """Whether, from these (m,) lengths on, full queues block each other for ever."""
        from crw_gym.network import bounds

        return any(
            bounds.deadlocked(self, x) for x in np.atleast_2d(checks.states("lengths", lengths, self.num_queues))
        )

    def __eq__(self, other: object) -> bool:
        """Networks are equal if they behave alike, whatever their names."""
        return isinstance(other, Network) and self.description == other.description

    def __hash__(self) -> int:
        return hash(digest(self.description))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Network is immutable. Use network.replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Network is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        return self.arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Network.__init__(self, **arguments)

    def __deepcopy__(self, memo: Any) -> "Network":
        return self

    def __repr__(self) -> str:
        return f"<Network of {self.num_queues} queues and {self.num_activities} activities, {self.events} events>"


def under_law(network: Network, law: str) -> Network:
    """An equal network whose load and starved activities are those under this law. Most have the same under all."""
    if law == network._law:
        return network
    if network._law == Network._law and not (network._tokens.queues.any() or network.starved):
        return network
    copy = network.replace()
    vars(copy)["_law"] = law
    return copy


def load_report(network: Network) -> "LoadReport":
    """`network.loading`, with the part that tokens have in it."""
    return network._load_report


def digest(data: Any) -> str:
    """A short key for plain data, the same in every process."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]


def _mixed(mixes: Mapping[int, Mapping[float, float]]) -> Mapping[int, Mapping[float, float]]:
    return MappingProxyType({k: mix for k, mix in mixes.items() if len(mix) > 1})


def _read_route(queues: Axis, label: str, value: Any) -> Mapping[int | None, float]:
    return read.shares(label, value, lambda to: None if to is None else checks.position("queue", to, queues.names))
