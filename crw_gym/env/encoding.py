"""The action space of a network under each encoding, and the arrays behind it."""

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
    """`name` is one of `ENCODINGS`, or "auto" for the first that fits."""

    def __init__(self, network: Network, name: str) -> None:
        self.network, self.pooled = network, bool((network.servers > 1).any())
        self.name = checks.one_of("actions", name, [*ENCODINGS, "auto"])
        if name == "auto":
            self.name = "index" if self.listed is not None else self._for_any_size
        self.space()  # refuses an encoding that does not fit

    @property
    def _for_any_size(self) -> str:
        return "resource" if self.pooled or (self.network.sparse_C.sum(axis=0) == 1).all() else "scores"

    @cached_property
    def listed(self) -> Table | None:
        """All controls, unless there are too many."""
        network = self.network
        return list_controls(network.sparse_C, network.servers, range(network.num_activities), MAX_CONTROLS)

    @property
    def table(self) -> Table:
        if self.listed is None:
            raise ValueError(
                f"This network has more than {MAX_CONTROLS:,} controls, too many to list for actions='index'. "
                f"Use actions={self._for_any_size!r}."
            )
        return self.listed

    @property
    def control_type(self) -> type:
        """Of the controls that users see."""
        return np.int32 if self.pooled else np.int8

    @cached_property
    def controls(self) -> Array:
        """(controls, l), read-only."""
        matrix = as_matrix(self.table, self.network.num_activities, self.control_type)
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def by_resource(self) -> ResourceActions:
        """Among pools, an activity of several resources or of none has a count of its own too."""
        network, members = self.network, Sparse.of(self.network.sparse_C.T)
        irregular = network.sparse_C.sum(axis=0) != 1
        for j in np.flatnonzero(irregular & (not self.pooled)):
            names = [network.resource_names[r] for r in network.sparse_C[:, [j]].indices]
            reason = f"the rows {show(names)} overlap in it" if names else "no row holds it"
            raise ValueError(
                f"actions='resource' needs each activity in exactly one row of C. {network.activity_names[j]!r} "
                f"is not: {reason}. Use actions='index' or 'scores'."
            )
        entries: list[tuple[list[int], int, bool]] = []
        waiting = dict(enumerate(network.most_servers.tolist()))
        for r, own in enumerate(np.split(members.row, members.start[1:-1])[: len(network.servers)]):
            if network.servers[r] == 1 and not irregular[own].any():
                entries.append((own.tolist(), 0, not network.idle[r]))
            else:
                entries += [([j], waiting[j], False) for j in own.tolist() if j in waiting]
            for j in own.tolist():
                waiting.pop(j, None)
        activities, pool, non_idling = zip(*entries, *(([j], most, False) for j, most in waiting.items()), strict=True)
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
        if self.name == "index":
            return spaces.Discrete(len(self.table.parent))
        if self.name == "resource":
            actions = self.by_resource
            return spaces.MultiDiscrete(np.maximum(np.diff(actions.entries.start), actions.pool) + 1)
        return spaces.Box(-1, 1, (self.network.num_activities,), np.float32)

    @cached_property
    def mask_size(self) -> int:
        space: Any = self.space()
        return 0 if self.name == "scores" else int(space.n if self.name == "index" else space.nvec.sum())

    @cached_property
    def encoder(self) -> Encoder:
        table = self.table if self.name == "index" else Table(*np.zeros((4, 0), np.int64))
        entries = self.by_resource.entries if self.name == "resource" else Sparse.of(self.network.sparse_C[:, :0])
        return Encoder(ENCODINGS.index(self.name), table, entries)
