"""The action space of a network under each encoding, and the arrays for the kernels of `actions.py`."""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.table import MAX_CONTROLS, Table, as_matrix, list_controls
from crw_gym.env.actions import ENCODINGS, Encoder, ResourceActions
from crw_gym.jit import Index, Sparse, scratch
from crw_gym.network.description import Network


class Encoding:
    """How the actions of one environment stand for controls.

    `name` is one of `ENCODINGS`, or "auto" for the first that fits the network. One that does not fit is refused.
    """

    def __init__(self, network: Network, name: str) -> None:
        self.network = network
        self.pooled = bool((network.servers > 1).any())  # whether any resource has several servers
        self.name = checks.one_of("actions", name, [*ENCODINGS, "auto"])
        if name == "auto":
            self.name = "index" if self.listed is not None else self._for_any_size
        self.space()  # refuses an encoding that does not fit

    @property
    def _for_any_size(self) -> str:
        """The encoding to use if the controls are too many to list."""
        return "resource" if self.pooled or (self.network.sparse_C.sum(axis=0) == 1).all() else "scores"

    @cached_property
    def listed(self) -> Table | None:
        """The table of all controls, or None if there are too many."""
        network = self.network
        return list_controls(network.sparse_C, network.servers, range(network.num_activities), MAX_CONTROLS)

    @property
    def table(self) -> Table:
        """The table of all controls, for callers that cannot do without it."""
        if self.listed is None:
            raise ValueError(
                f"This network has more than {MAX_CONTROLS:,} controls, too many to list for actions='index'. "
                f"Use actions={self._for_any_size!r}."
            )
        return self.listed

    @property
    def control_type(self) -> type:
        """The dtype of the controls that users see."""
        return np.int32 if self.pooled else np.int8

    @cached_property
    def controls(self) -> Array:
        """All controls, as a read-only array of shape (controls, l)."""
        matrix = as_matrix(self.table, self.network.num_activities, self.control_type)
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def by_resource(self) -> ResourceActions:
        """The arrays of the "resource" encoding.

        A single server gets one entry, which chooses among its activities. Each activity of a pool gets an entry that
        counts servers. In a network with pools, so does an activity that uses several resources or none.
        """
        network, members = self.network, Sparse.of(self.network.sparse_C.T)
        irregular = network.sparse_C.sum(axis=0) != 1
        if irregular.any() and not self.pooled:
            j = irregular.argmax()
            names = [network.resource_names[r] for r in network.sparse_C[:, [j]].indices]
            reason = f"the rows {show(names)} overlap in it" if names else "no row holds it"
            raise ValueError(
                f"actions='resource' needs each activity in exactly one row of C. {network.activity_names[j]!r} "
                f"is not: {reason}. Use actions='index' or 'scores'."
            )
        entries: list[tuple[list[int], int, bool]] = []  # each has its activities, its largest count and non-idling
        unplaced = dict(enumerate(network.most_servers.tolist()))
        for r, own in enumerate(np.split(members.row, members.start[1:-1])[: len(network.servers)]):
            if network.servers[r] == 1 and not irregular[own].any():
                entries.append((own.tolist(), 0, not network.idle[r]))
            else:
                entries += [([j], unplaced[j], False) for j in own.tolist() if j in unplaced]
            for j in own.tolist():
                unplaced.pop(j, None)
        activities, pool, non_idling = zip(*entries, *(([j], most, False) for j, most in unplaced.items()), strict=True)
        flat = np.array([j for own in activities for j in own], Index)
        return ResourceActions(
            entries=Sparse(np.cumsum([0, *map(len, activities)], dtype=Index), flat, np.ones(len(flat), np.int64)),
            pool=np.array(pool, np.int64),
            non_idling=np.array(non_idling),
            resources=Sparse.of(network.sparse_C),
            servers=network.servers.astype(np.int64),
            spare=scratch(len(network.servers)),
        )

    def space(self) -> spaces.Space[Any]:
        """A new Gymnasium action space."""
        if self.name == "index":
            return spaces.Discrete(len(self.table.parent))
        if self.name == "resource":
            actions = self.by_resource
            return spaces.MultiDiscrete(np.maximum(np.diff(actions.entries.start), actions.pool) + 1)
        return spaces.Box(-1, 1, (self.network.num_activities,), np.float32)

    @cached_property
    def mask_size(self) -> int:
        """The length of an action mask, which is 0 under "scores"."""
        space: Any = self.space()
        return 0 if self.name == "scores" else int(space.n if self.name == "index" else space.nvec.sum())

    @cached_property
    def encoder(self) -> Encoder:
        table = self.table if self.name == "index" else Table(*np.zeros((4, 0), np.int64))
        entries = self.by_resource.entries if self.name == "resource" else Sparse.of(self.network.sparse_C[:, :0])
        return Encoder(ENCODINGS.index(self.name), table, entries)
