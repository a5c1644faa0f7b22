"""The few controls that the solver has to compare in a network with large pools, which has too many to list.

Under exclusive events, each server adds its own rate of completions, and takes one packet out of those that wait. So
the expected cost and value of a control are linear in it, and some vertex of the set of admissible controls is optimal.
Where that set is a transportation problem, each vertex is the control that some priority order of the activities gives.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.parts import KIND, POOL
from crw_gym.env.model import Model


def vertices_suffice(model: Model) -> bool:
    """Whether some priority order gives an optimal control in every state."""
    network = model.network
    is_linear = network.events == "exclusive" and network.idle.all() and network.preemptive.all()
    if not (is_linear and model.coding.pooled and model.law_name == "buffered"):
        return False
    solver = model.weight_solver()
    in_pool = solver.parts[solver.part_of, KIND] == POOL
    return solver.pools is not None and bool((solver.pools.problem[in_pool] >= 0).all())


def priority_controls(model: Model, states: Array, limit: int) -> tuple[Array, Array] | None:
    """Lists the distinct controls that the priority orders of all subsets of the activities give in these states.

    Returns the (n,) number of each control's state, in rising order, and the (n, l) controls. Returns None if there are
    more than `limit`.
    """
    network, law = model.network, model.law()
    rows, size = len(law.left), network.num_activities
    # An admissible control has uses @ u <= limits. The last rows bound the activities that are in no resource.
    uses = np.vstack([law.needs.matrix(rows).toarray(), network.C, np.eye(size, dtype=np.int64)])
    limits = np.hstack([states[:, :rows], np.tile(np.append(network.servers, network.most_servers), (len(states), 1))])
    # A row is a state's number and then a control. Each round gives one more activity all that it can still use.
    found = [np.column_stack([np.arange(len(states)), np.zeros((len(states), size), np.int64)])]
    while len(found[-1]):
        if sum(map(len, found)) + size * len(found[-1]) > limit:
            return None
        spare, extended = limits[found[-1][:, 0]] - found[-1][:, 1:] @ uses.T, []
        for j, column in enumerate(uses.T):
            servers = (spare[:, column > 0] // column[column > 0]).min(axis=1)
            extended.append(found[-1][servers > 0])
            extended[-1][:, 1 + j] = servers[servers > 0]
        found.append(np.unique(np.concatenate(extended), axis=0))
    listed = np.concatenate(found)
    listed = listed[np.argsort(listed[:, 0], kind="stable")]
    return listed[:, 0], listed[:, 1:]
