"""The one-slot transitions of the untruncated network, listed by running the law on every possible outcome.

`truncation.py` applies the caps to them. `mdp.py` defines the words kind, draw and choice.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.optimum.phases import mode_axes
from baselines.optimum.vertices import priority_controls, vertices_suffice
from baselines.policy.base import NotApplicable
from crw_gym.checks import Array
from crw_gym.controls.table import MAX_CONTROLS
from crw_gym.env.model import Model
from crw_gym.jit import inline, kernel, pack
from crw_gym.law.admissibility import admit
from crw_gym.law.distributions import poisson
from crw_gym.law.modes import measure_room
from crw_gym.law.outcomes import TOO_MANY, Outcomes, enumerable, list_exactly, make_outcomes
from crw_gym.law.staffing import count_present
from crw_gym.law.state import CONTROL, CYCLE, DRAW, Extensions, Law
from crw_gym.network import Network
from crw_gym.network.bounds import reached_by_abandonment
from crw_gym.network.structure import column

MAX_TRANSITIONS = 20_000_000  # kinds of state × controls × outcomes of a slot
_MAX_AT_ONCE = 2_000_000  # the most transitions in one batch
_FEW_CONTROLS = 256  # up to so many controls, all are compared even where the vertices would suffice
_NEGLIGIBLE = 1e-12  # the chance below which an outcome is left out


class TooLarge(NotApplicable):
    """The problem is past a limit on its size."""


class SlotOutcomes(NamedTuple):
    """The admissible choices at some points, and the outcomes of each."""

    case: Array  # (choices,) the point's number × the number of draws + the draw, in rising order
    control: Array  # (choices,) the row in `Transitions.controls`
    saving: Array  # (choices,) the waiting cost of the packets in service, which the cost of a state wrongly includes
    choice: Array  # (outcomes,) the choice that each outcome belongs to, in rising order
    chance: Array  # (outcomes,) its probability under that choice
    charge: Array  # (outcomes,) the cost of its completions and losses
    served: Array  # (outcomes, m): the change in the queues, apart from `arrived`
    arrived: Array  # (outcomes, m): the arrivals that a cap may have to turn away
    phase: Array  # (outcomes, phases): the phases in the next slot


class _Rows(NamedTuple):
    """Outcomes as the law gives them, with one entry for each outcome in each array."""

    pair: Array  # the state's number × the number of controls + the control's number
    chance: Array
    charge: Array
    arrivals: Array  # the number of packets that arrived
    next_state: Array  # (outcomes, state size) the next state


class Transitions:
    """Lists the outcomes of a slot at given points. A point is the phases, and then the m queue lengths.

    Attributes:
        controls: (controls, l) the table of all controls. If only `vertices` are compared, it has those met so far.
        vertices: Whether the controls of `vertices.py` stand in for all controls.
        phases: The number of values of each phase.
        first_phase: The phases in which a run starts.
        draws: The probability of each joint state of the drawn modes.
        depths, rises: (m,) a queue's length changes the transitions only this near to zero, and this near to its cap.
        rise: The most packets that can enter the network in one slot.
        dispatched_to: (m,) the queues to which a dispatcher sends whole jobs.
        lets_in: (m, l) the most packets from outside that each activity of a dispatcher sends to each queue.
        loss_units: (m,) a cap turns packets away in multiples of this.
        loses_overflow: (m,) the queues that fill up whatever the policy does, and are served together with another.
    """

    def __init__(self, model: Model) -> None:
        self.model, network = model, model.network
        listed = model.coding.listed
        self.vertices = (listed is None or len(listed.parent) > _FEW_CONTROLS) and vertices_suffice(model)
        if listed is None and not self.vertices:
            raise _too_many(network, f"more than {MAX_CONTROLS:,} controls")
        self.controls = (
            np.zeros((0, network.num_activities), CONTROL) if self.vertices else model.controls.astype(CONTROL)
        )
        self._rows_of_controls: dict[bytes, int] = {}
        self._phase_axes, self._draw_axes = mode_axes(model)
        self.phases = self._phase_axes.shape
        self.check(math.prod(self._draw_axes.shape) * math.prod(self.phases))
        self.first_phase = [int(m.chances.argmax()) * (m.kind == "moves") for m in network.modes if m.kind != "draw"]
        self.first_phase += [0] * model.num_held
        drawn = [mode.chances for mode in network.modes if mode.kind == "draw"]
        self.draws = functools.reduce(np.multiply.outer, drawn, np.ones(1)).ravel()
        self.depths = np.where(network.abandonment > 0, 2**31, model.depths())

        # The most packets that each activity adds to each queue at once, and that all activities of a control do.
        gives = np.ceil(network.feeds.toarray()).astype(np.int64) * network.largest_batches
        arrivals = _most_arrivals(network)
        let_in = self.lets_in = gives * network.is_dispatched
        together = gives @ network.most_servers if self.vertices else (gives @ self.controls.T).max(axis=1)
        joining = reached_by_abandonment(network)
        self.dispatched_to, self.loses_overflow = _queues_that_lose(network)
        self.loss_units = _loss_units(network)
        if network.events == "exclusive":  # a capacity must have room for all that is under way, not for one event
            self.rises = np.maximum(np.where(np.isinf(network.capacity), gives.max(axis=1), together), arrivals)
            self.rises = np.maximum(self.rises, joining) + (gives @ network.is_held > 0) * np.maximum(arrivals, joining)
            self.rise = int(max(arrivals.max(), let_in.sum(axis=0).max()))
        else:
            self.rises = together + arrivals + joining
            self.rise = int(arrivals.sum() + (self.controls @ let_in.sum(axis=0)).max())
            self.depths[joining] = 2**31  # any number of packets may join at once, so no two lengths are alike

    def check(self, count: float) -> None:
        """Raises TooLarge if this many transitions are past the limit."""
        if count > MAX_TRANSITIONS:
            raise _too_many(self.model.network, f"more than {MAX_TRANSITIONS:,} kinds of transition")

    def at(self, points: Array, capped: Array) -> SlotOutcomes:
        """Lists the choices and outcomes at these points. `capped` marks the queues with a cap below their capacity."""
        network, m = self.model.network, self.model.network.num_queues
        states, law = self._states(points), _without_draws_or_waiting(self.model.law())
        apart = capped[law.sources] & (not law.exclusive)
        controls, ranges = self._candidates(states)
        rows = self._list(law._replace(sources=law.sources[~apart]), states, controls, ranges, checked=True)
        pairs, choice = np.unique(rows.pair, return_inverse=True)
        case, control = np.divmod(pairs, len(controls))
        saving = np.minimum(controls[control] @ network.takes.T, states[case, :m]) @ network.waiting_cost
        control = self._add_controls(controls[control]) if self.vertices else control
        served, phase = rows.next_state[:, :m] - states[case[choice], :m], rows.next_state[:, self._phase_axes.places]
        phase //= self._phase_axes.units
        if law.exclusive:
            came = (rows.arrivals > 0) & (np.count_nonzero(served, axis=1) == 1)
            arrived = served * (came[:, None] & (network.arrival_rates > 0))
            return SlotOutcomes(
                case, control, saving, choice, rows.chance, rows.charge, served - arrived, arrived, phase
            )
        # Independent arrivals come last in a slot, so they can be listed alone and then joined to each outcome.
        idling, only_one = 0 * controls[:1], np.tile([0, 1], (len(states), 1))
        late = self._list(_only_arrivals(law, law.sources[apart]), states, idling, only_one, checked=False)
        start = np.searchsorted(late.pair, np.arange(len(states) + 1))
        counts = np.diff(start)[case[choice]]
        self.check(counts.sum() * MAX_TRANSITIONS / _MAX_AT_ONCE)
        # Joint outcome k is the outcome a[k] of the services with the outcome b[k] of the arrivals.
        a = np.repeat(np.arange(len(counts)), counts)
        b = np.arange(len(a)) + (start[case[choice]] + counts - np.cumsum(counts))[a]
        chance, arrived = rows.chance[a] * late.chance[b], (late.next_state - states[late.pair])[b, :m]
        return SlotOutcomes(case, control, saving, choice[a], chance, rows.charge[a], served[a], arrived, phase[a])

    def _candidates(self, states: Array) -> tuple[Array, Array]:
        """Returns (n, l) controls, and for each state the (states, 2) range of those that are to be tried in it."""
        if not self.vertices:
            return self.controls, np.tile([0, len(self.controls)], (len(states), 1))
        if (found := priority_controls(self.model, states, _MAX_AT_ONCE)) is None:
            raise _too_many(self.model.network, f"more than {_MAX_AT_ONCE:,} priority orders to compare")
        ends = np.searchsorted(found[0], np.arange(len(states) + 1))
        return found[1].astype(CONTROL), np.column_stack([ends[:-1], ends[1:]])

    def _add_controls(self, controls: Array) -> Array:
        """Returns the row of each of these controls in `self.controls`, to which the new ones are appended."""
        known = self._rows_of_controls
        rows = [known.setdefault(u.tobytes(), len(known)) for u in controls]
        self.controls = np.frombuffer(b"".join(known), CONTROL).reshape(len(known), -1)
        return np.array(rows, np.int64)

    def _states(self, points: Array) -> Array:
        """Returns the law's state for each point and each draw, with shape (points × draws, state size)."""
        m, phases, draws = self.model.network.num_queues, self._phase_axes, self._draw_axes
        states = np.zeros((len(points), len(self.draws), self.model.state_size), np.int64)
        states[..., :m] = points[:, None, len(self.phases) :]
        if extensions := self.model.law().extensions:
            states[..., phases.places] = points[:, None, : len(self.phases)] * phases.units
            states[..., draws.places] = np.indices(draws.shape).reshape(len(draws.shape), len(self.draws)).T
            modes = extensions.modes
            for k in np.flatnonzero(modes.kind == CYCLE):
                ends = modes.stays.value[modes.stays.start[k] : modes.stays.start[k + 1]]
                states[..., modes.first + k] = np.searchsorted(ends, states[..., modes.clock[k]], "right")
            _complete_states(pack(self.model.law()), pack(extensions), states.reshape(-1, self.model.state_size))
        return states.reshape(-1, self.model.state_size)

    def _list(self, law: Law, states: Array, controls: Array, ranges: Array, checked: bool) -> _Rows:
        """Calls `_list_rows` with ever larger buffers, until the outcomes fit."""
        law, size = enumerable(law), states.shape[1]
        for room in (2_000, 250_000, _MAX_AT_ONCE):
            out, numbers = make_outcomes(law, size, room, _NEGLIGIBLE), np.zeros((2, room), np.int64)
            rows = _Rows(numbers[0], np.zeros(room), np.zeros(room), numbers[1], np.zeros((room, size), np.int64))
            count = _list_rows(pack(law), states, controls, ranges, checked, controls[0].copy(), pack(out), rows)
            if count != TOO_MANY:
                return _Rows(*(array[:count] for array in rows))
        raise _too_many(self.model.network, f"more than {_MAX_AT_ONCE:,} transitions from one state")


def _without_draws_or_waiting(law: Law) -> Law:
    """Returns the law in which the drawn modes stay as they are, and waiting is free.

    The solver averages over the draws itself. It charges waiting as a cost of the state less the `saving` of a choice,
    which does not depend on the length of a long queue.
    """
    if law.extensions is None:
        return law
    modes = law.extensions.modes
    undrawn = modes._replace(moving=modes.moving[modes.kind[modes.moving] != DRAW])
    return law._replace(extensions=law.extensions._replace(modes=undrawn, costly_waits=law.extensions.costly_waits[:0]))


def _only_arrivals(law: Law, sources: Array) -> Law:
    """Returns the law in which, if no activity runs, nothing happens but the arrivals at the queues in `sources`."""
    if extensions := law.extensions:
        still = extensions.modes._replace(moving=extensions.modes.moving[:0])
        no_dispatcher = np.full_like(extensions.dispatcher, -1)
        extensions = extensions._replace(modes=still, impatient=extensions.impatient[:0], dispatcher=no_dispatcher)
    return law._replace(sources=sources, extensions=extensions)


def _most_arrivals(network: Network) -> Array:
    """Returns the (m,) most packets that can arrive at each queue in one slot, but for a negligible probability."""
    groups = [int(timing.peak > 0) for timing in network.arrival_timings]
    if network.arrivals == "poisson":
        distributions = [poisson(timing.peak) for timing in network.arrival_timings]
        groups = [max(count for count, chance in own.items() if chance > _NEGLIGIBLE / 2) for own in distributions]
    return np.array(groups) * [timing.largest_batch for timing in network.arrival_timings]


def holds_tokens(network: Network) -> Array:
    """Returns an (m,) mask of the queues whose packets, such as tokens, are only ever passed around."""
    return network.bounded & np.isinf(network.capacity) & (network.abandonment == 0)


def _queues_that_lose(network: Network) -> tuple[Array, Array]:
    """Returns the masks `dispatched_to` and `loses_overflow` of `Transitions`, whose queues lose packets at a cap.

    No token is ever lost, and no part of a job that is split and joined.
    """
    jobs, joins = ~holds_tokens(network), (network.takes > 0).sum(axis=0) > 1
    routes_job = [any(i is not None and jobs[i] for i in network.routing.get(j, ())) for j in range(len(joins))]
    splits = ((network.sparse_B > 0).T @ jobs.astype(np.int64) + routes_job > 1) & joins.any()
    dispatched = network.is_dispatched
    dispatched_to = (network.feeds @ dispatched > 0) & (network.feeds @ (dispatched & splits) == 0)
    pushed = (network.feeds @ network.is_non_idling > 0) & jobs & ~splits.any()
    return dispatched_to, ((network.arrival_rates > 0) | dispatched_to | pushed) & (network.takes @ joins > 0)


def _loss_units(network: Network) -> Array:
    """Returns the (m,) numbers of packets in whose multiples each cap turns packets away.

    Where packets come in batches and are served in batches, losing part of one would change a remainder that the real
    network conserves, such as the parity of a queue.
    """
    if (network.takes.sum(axis=0) <= 1).all():
        return np.ones(network.num_queues, np.int64)
    routed = np.ceil(network.feeds.toarray()).astype(np.int64) * network.is_dispatched
    sizes = [network.arrival_batch.get(i, [1]) if rate > 0 else [] for i, rate in enumerate(network.arrival_rates)]
    return np.array([math.gcd(*own, *row) or 1 for own, row in zip(sizes, routed.tolist(), strict=True)])


def _too_many(network: Network, what: str) -> TooLarge:
    """Returns the error for a network that has `what`, with the remedy that suits it best."""
    alike = collections.defaultdict(list)
    for j, name in enumerate(network.activity_names):
        effects = column(network.sparse_B, j), network.routing.get(j)
        alike[repr((effects, network.service_timings[j], network.activity_costs[j]))].append(name)
    remedy = "Compare with a learned field instead."
    if len(names := max(alike.values(), key=len)) > 2:
        remedy = (
            f"The {len(names)} activities from {names[0]!r} to {names[-1]!r} are alike. Write them as one activity, "
            f"and give it a pool: a resource with `servers: {len(names)}`."
        )
    elif any(mode.kind == "cycle" for mode in network.modes):
        remedy = (
            "Each slot of a cycle is a state of its own. Make the cycle a small whole number of slots, "
            "or compare with a learned field instead."
        )
    return TooLarge(f"The network has {what}, which is the limit for the solver. {remedy}")


@kernel
def _complete_states(law: Law, extensions: Extensions, states: Array) -> None:
    """Fills in the free room and the servers that are present, in (n, state size) states that have all else."""
    for x in states:
        measure_room(law, extensions, x)
        count_present(extensions.staffing, x)


@kernel
def _list_rows(
    law: Law, states: Array, controls: Array, ranges: Array, checked: bool, u: Array, out: Outcomes, rows: _Rows
) -> int:
    """Writes to `rows` the outcomes of some controls in each state, and returns their number or TOO_MANY.

    `states` is (states, state size), `controls` is (controls, l), and `ranges` (states, 2) says which to try in each
    state. Inadmissible controls are left out if `checked` is set. u, (l,), and `out` are scratch space.
    """
    count = 0
    for state in range(len(states)):
        for control in range(ranges[state, 0], ranges[state, 1]):
            x, admissible = states[state], True
            for j in range(len(u)):
                u[j] = controls[control, j]
            if checked:
                admit(law, x, u)
            for j in range(len(u)):
                admissible &= u[j] == controls[control, j]
            filled = list_exactly(law, x, u, out) if admissible else 0
            if filled == TOO_MANY or count + filled > len(rows.pair):
                return TOO_MANY
            count = _append_rows(out, filled, state * len(controls) + control, rows, count)
    return count


@inline
def _append_rows(out: Outcomes, filled: int, pair: int, rows: _Rows, count: int) -> int:
    """Copies the possible ones among the first `filled` outcomes to `rows`, from `count` on. Returns the new count."""
    for k in range(filled):
        if out.weights[k] > 0:
            rows.pair[count], rows.chance[count] = pair, out.weights[k]
            rows.charge[count], rows.arrivals[count] = out.charges[k], out.arrivals[k]
            for i in range(out.states.shape[1]):
                rows.next_state[count, i] = out.states[k, i]
            count += 1
    return count
