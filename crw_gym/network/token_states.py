"""The places of a network's tokens as a Markov decision process, whose occupation measures give the exact load.

Counting tokens as a resource gives only a lower bound, because a token may have to wait while a server stands idle.
Here an unknown is the share of slots in which the tokens are in some state and some control runs. The shares must
balance the moves between the states, as the flows balance the other queues, which are taken never to run dry.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array, Matrix
from crw_gym.controls.table import split
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.tokens import Tokens

_MAX_CONTROLS = 5_000  # summed over the states of all parts
_MAX_WORK = 300_000  # the most elementary steps, such as outcomes of a control, that listing the states may take

State = tuple[int, ...]  # the lengths of the token queues, or a change in them


class Part(NamedTuple):
    """Activities that share tokens or resources. Each column is a state of their tokens with a control."""

    activities: Array
    queues: Array  # the queues that hold the tokens
    completions: Matrix  # (activities, columns) per slot
    moves: Matrix  # (states, columns): the chance of entering each state, less that of leaving it


class _UnsupportedError(Exception):
    """The states are too many, or the tokens' moves depend on more than the state and the control."""


def list_parts(tokens: Tokens) -> tuple[list[Part], bool]:
    """Return the parts whose states could be listed, and whether the load is exact with them."""
    network, parts, exact = tokens.network, list[Part](), True
    if tokens.law == "reflected":
        return parts, exact
    budget = _Budget()
    for activities, queues in _linked(tokens):
        by_shift = network.sparse_C[list(network.shifts)][:, activities].nnz > 0
        if not tokens.in_pools[queues].all() or network.abandonment[queues].any() or by_shift:
            exact = False
        elif not _is_plain_resource(tokens, activities, queues):
            try:
                parts.append(_Listing(tokens, activities, queues, budget).part())
                exact &= _has_one_class(parts[-1].moves) and not _may_wait_for_held_server(network, activities)
            except _UnsupportedError:
                exact = False
    return parts, exact


def _linked(tokens: Tokens) -> Iterator[tuple[Array, Array]]:
    """Yield each group of activities that tokens or resources link, with the queues of its tokens.

    A closed loop whose activities touch no other queue carries no jobs, so its packets do not count as tokens here.
    """
    network, queues = tokens.network, tokens.queues.copy()
    if not queues.any():
        return
    able = np.flatnonzero(network.mean_completions > 0)
    touches = (network.takes + network.feeds)[:, able]
    meets_others = touches.T @ ~queues > 0
    for loop in split(touches[queues].tocsc()):
        if not meets_others[loop].any():
            queues[touches[:, loop].indices] = False
    for part in split(sparse.vstack([touches[queues], network.sparse_C[:, able]], format="csc")):
        if len(own := np.flatnonzero(queues & (touches[:, part].sum(axis=1) > 0))):
            yield able[part], own


def _is_plain_resource(tokens: Tokens, activities: Array, queues: Array) -> bool:
    """Whether the tokens never move, and each running server holds one, so that they are a pool of servers."""
    network = tokens.network
    takes = network.takes[queues]
    takers = activities[takes[:, activities].sum(axis=0) > 0]
    return (
        tokens.held
        and not (takes != network.feeds[queues])[:, activities].nnz
        and not network.must_run[takers].any()
        and all(tokens.timings[j].largest_batch == 1 for j in takers)
    )


def _may_wait_for_held_server(network: NetworkStructure, activities: Array) -> bool:
    """Whether a token can reach a server that another activity holds. The states do not record held servers.

    That cannot happen if only one of the activities runs at a time, since no token then moves during a service.
    """
    members = network.sparse_C[:, activities].sum(axis=1)
    one_at_a_time = ((members == len(activities)) & (network.servers == 1)).any()
    return bool((~network.preemptive & (members > 1)).any() and not one_at_a_time)


def _has_one_class(moves: Matrix) -> bool:
    """Whether all states lead to each other, so that a policy can attain any mixture."""
    graph = (moves < 0).astype(np.int64) @ (moves > 0).astype(np.int64).T
    return bool(csgraph.connected_components(graph, connection="strong")[0] == 1)


class _Budget:
    """Counts the controls and the work of listing states, and raises `_UnsupportedError` once there is too much."""

    def __init__(self) -> None:
        self.controls, self.work = _MAX_CONTROLS, _MAX_WORK

    def spend(self, controls: int = 0, work: int = 0) -> None:
        self.controls, self.work = self.controls - controls, self.work - work
        if min(self.controls, self.work) < 0:
            raise _UnsupportedError


class _Listing:
    """The states that the tokens of one part can reach, with the controls and the moves of each."""

    def __init__(self, tokens: Tokens, activities: Array, queues: Array, budget: _Budget) -> None:
        budget.spend(work=len(activities) * len(queues))
        network, timings = tokens.network, [tokens.timings[j] for j in activities]
        self.tokens, self.activities, self.queues, self.budget = tokens, activities, queues, budget
        self.takes = network.takes[queues][:, activities].toarray()
        for timing, takes_tokens in zip(timings, self.takes.any(axis=0), strict=True):
            if timing.rate.mode >= 0 or timing.batch.mode >= 0 or (takes_tokens and timing.largest_batch > 1):
                raise _UnsupportedError
        resources = np.unique(network.sparse_C[:, activities].indices)
        budget.spend(work=len(activities) * len(resources))
        self.C, self.servers = network.sparse_C[resources][:, activities].toarray(), network.servers[resources]
        self.cannot_idle = self.C[~network.idle[resources]].any(axis=0)
        self.must_run = network.must_run[activities] & (network.takes.T @ ~tokens.queues == 0)[activities]
        self.changes = [self._changes(j) for j in activities.tolist()]
        self.moves_tokens = np.array([bool(changes) for changes in self.changes])
        self.has_memory = self.moves_tokens & [not timing.memoryless for timing in timings]

    def _changes(self, j: int) -> dict[State, float]:
        """The chance in a slot of each change that one server of activity j makes to the tokens."""
        network, changes = self.tokens.network, defaultdict[State, float](float)
        certain = network.sparse_B[:, [j]].toarray()[self.queues, 0]
        for target, share in network.routing.get(j, {None: 1.0}).items():
            if (change := certain + (self.queues == target)).any():
                changes[tuple(change.tolist())] += share * self.tokens.mean_completions[j]
        return changes

    def part(self) -> Part:
        """List the states that are reachable from the initial lengths, with a column for each state and control."""
        states = [tuple(self.tokens.network.initial[self.queues].tolist())]
        numbers, controls, entries = {states[0]: 0}, list[Array](), list[tuple[int, int, float]]()
        for origin, state in enumerate(states):  # a breadth-first search: the list grows during the loop
            for control in self._controls(np.array(state)):
                for change, chance in self._moves(control).items():
                    if (target := _sum(state, change)) not in numbers:
                        numbers[target] = len(states)
                        states.append(target)
                    entries += [(numbers[target], len(controls), chance), (origin, len(controls), -chance)]
                controls.append(control)
        rows, columns, chances = np.reshape(entries, (-1, 3)).T
        moves = sparse.csc_array((chances, (rows.astype(int), columns.astype(int))), (len(states), len(controls)))
        running = np.reshape(controls, (-1, len(self.activities)))
        completions = sparse.csc_array((running * self.tokens.mean_completions[self.activities]).T)
        return Part(self.activities, self.queues, completions, moves)

    def _controls(self, state: Array) -> Array:
        """Return (controls, activities): the admissible controls in this state of the tokens, except for idling."""
        self.budget.spend(work=20 * len(self.activities))
        needs, limits = self.C, self.servers
        if self.tokens.held:
            needs, limits = np.vstack([needs, self.takes]), np.append(limits, state)
        alone = np.minimum(self.tokens.network.most_servers[self.activities], _how_many_fit(state, self.takes.T))
        controls = np.zeros((1, len(alone)), int)
        for j in np.flatnonzero(alone):
            choices = np.minimum(alone[j], _how_many_fit(limits - controls @ needs.T, needs[:, j])) + 1
            self.budget.spend(controls=choices.sum() - len(controls))
            controls = np.repeat(controls, choices, axis=0)
            controls[:, j] = np.arange(len(controls)) - np.repeat(np.cumsum(choices) - choices, choices)
        left = limits - (controls * self.cannot_idle) @ needs.T  # resources that cannot idle claim first
        complete = controls.any(axis=1)
        for j in np.flatnonzero(self.must_run):
            complete &= (controls[:, j] == alone[j]) | (_how_many_fit(left, needs[:, j]) == 0)
        return controls[complete]

    def _moves(self, control: Array) -> dict[State, float]:
        """The chance of each change of state in a slot under this control."""
        if control @ self.has_memory and control @ self.moves_tokens > 1:
            raise _UnsupportedError  # which server finishes first depends on more than their mean times
        nothing = (0,) * len(self.queues)
        moves = {nothing: 1.0}
        for j in np.flatnonzero(control * self.moves_tokens):
            if self.tokens.network.events == "exclusive":
                self.budget.spend(work=len(self.changes[j]))
                moves |= {to: moves.get(to, 0) + control[j] * chance for to, chance in self.changes[j].items()}
                continue
            one_server = self.changes[j] | {nothing: 1 - sum(self.changes[j].values())}
            for _ in range(control[j]):
                self.budget.spend(work=len(moves) * len(one_server))
                moves = _convolved(moves, one_server)
        return {change: chance for change, chance in moves.items() if change != nothing and chance > 1e-15}


def _how_many_fit(amounts: Array, needs: Array) -> Array:
    """Return how many times the amounts cover the needs, both along their last axis. 2**31 stands for no limit."""
    return np.where(needs > 0, amounts // np.maximum(needs, 1), 2**31).min(axis=-1, initial=2**31)


def _sum(state: State, change: State) -> State:
    return tuple(a + b for a, b in zip(state, change, strict=True))


def _convolved(first: dict[State, float], second: dict[State, float]) -> dict[State, float]:
    """Return the distribution of the sum of two independent changes."""
    both = defaultdict[State, float](float)
    for change, chance in first.items():
        for other, other_chance in second.items():
            both[_sum(change, other)] += chance * other_chance
    return both
