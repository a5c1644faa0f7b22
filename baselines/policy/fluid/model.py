"""A network's fluid model, and the least cost of draining it from a given state, as a linear program.

In the fluid model the queue lengths q are real numbers, and everything happens at its mean rate. Its value function
J(x) is the least integral of weights · q(t) over all ways to empty the network from q(0) = x. Rates are in the
network's own unit of time. m is the number of queues, l that of the activities and r that of the resources.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from baselines.policy.base import NotApplicable
from crw_gym import Network
from crw_gym.checks import Array, Matrix
from crw_gym.controls import highs
from crw_gym.controls.load.master import Unbalanced
from crw_gym.network.bounds import conserved
from crw_gym.network.loading import mean_flows

MAX_SIZE = 500  # queues and activities together
_HIGHEST_LOAD = 1 - 1e-6
# The ends of the time steps, as multiples of the shortest time in which the network can be emptied. The first steps are
# short, because short queues empty early. The last ones allow for a cheapest way that is slower than the fastest.
# The gradient is most accurate if fluid runs out in the middle of a step, so that is where the time 1 lies.
_TIMES = np.append((np.arange(32) / 30.5) ** 1.5, [1.1, 1.3, 1.7, 2.5, 4])


class FluidModel(NamedTuple):
    """dq/dt = arrivals + effects @ v, for completion rates v >= 0 with servers @ v <= 1 and dispatchers @ v = 1."""

    weights: Array  # (m,) the cost of a unit of fluid per unit of time
    arrivals: Array  # (m,)
    effects: Matrix  # (m, l) the mean change of the queues by one completion
    servers: Matrix  # (r, l) the time for which one completion would occupy all the servers of each resource
    dispatchers: Matrix  # the same for the resources that route arrivals, and so never idle

    def load(self) -> float:
        """The least share of time in which the servers can balance the arrivals, or infinity if they never can."""
        ones = np.ones(self.dispatchers.shape[0])
        result = self._least_time(np.zeros(len(self.arrivals) + len(ones)), np.append(-self.arrivals, ones))
        return result.fun if result.success else np.inf

    def draining_time(self, x: Array) -> float:
        """The shortest time in which the network can be emptied from the (m,) state x, or infinity if it cannot."""
        ones = np.ones(self.dispatchers.shape[0])
        result = self._least_time(np.append(self.arrivals, -ones), np.append(-x, 0 * ones))
        return result.fun if result.success else np.inf

    def _least_time(self, per_time: Array, targets: Array) -> OptimizeResult:
        """Find the least time t that allows completions z with [effects; dispatchers] @ z + per_time t = targets."""
        equal = sparse.hstack([sparse.vstack([self.effects, self.dispatchers]), per_time[:, None]])
        upper = sparse.hstack([self.servers, -np.ones((self.servers.shape[0], 1))])
        time = np.arange(equal.shape[1]) == equal.shape[1] - 1
        return highs.linprog(time, upper, np.zeros(upper.shape[0]), equal, targets)

    def solve(self, x: Array) -> tuple[float, Array]:
        """J(x) and its (m,) gradient, at an (m,) state x whose entries are positive and add up to about 1.

        The completion rates are constant within each time step. So the queue lengths are linear there, the trapezoidal
        rule gives their cost exactly, and the result is a slight overestimate. The variables are the completions in
        each step, and then the queue lengths at the end of each step.
        """
        horizon, steps, m = self.draining_time(x), np.diff(_TIMES), len(x)
        each_step, differences = sparse.eye_array(len(steps)), np.eye(len(steps)) - np.eye(len(steps), k=-1)
        balance = [sparse.kron(each_step, -self.effects), sparse.kron(differences, sparse.eye_array(m))]
        equal = sparse.block_array([balance, [sparse.kron(each_step, self.dispatchers / horizon), None]], format="csr")
        upper = sparse.kron(each_step, self.servers / horizon, format="csr")
        upper.resize(upper.shape[0], equal.shape[1])
        inflows = np.outer(steps * horizon, self.arrivals)
        inflows[0] += x
        targets = np.append(inflows, steps.repeat(self.dispatchers.shape[0]))
        weights, unit = self.weights / self.weights.max(), self.weights.max() * horizon
        costs = np.append(np.zeros(balance[0].shape[1]), np.outer((steps + np.append(steps[1:], 0)) / 2, weights))
        limits = np.column_stack([np.zeros(len(costs)), np.full(len(costs), np.inf)])
        limits[-m:] = 0
        result = highs.linprog(costs, upper, steps.repeat(self.servers.shape[0]), equal, targets, limits)
        if not result.success:
            raise _refusal(f"its linear program could not be solved ({result.message}). Bring the rates closer in size")
        first = weights * steps[0] / 2  # the share of x itself in the cost of the first step
        return unit * (result.fun + first @ x), unit * (result.eqlin.marginals[:m] + first)


def fluid_model(network: Network) -> FluidModel:
    """The network's fluid model, in which no queue is ever full and no packet abandons.

    Raises:
        NotApplicable: If the model cannot be emptied from every state, or is too large to solve.
    """
    _check(network)
    try:
        flows, rate = mean_flows(network), network.event_rate
    except Unbalanced:
        raise _refusal("none of its activities can ever run") from None
    staff = flows.servers.astype(np.float64)
    for r, (mode, on_duty) in flows.shifts.items():  # the rates already allow for the time when nobody is on duty
        staff[r] = np.average(on_duty, weights=network.modes[mode].chances * (on_duty > 0))
    times = flows.C.multiply(1 / (rate * flows.rates.mean)).multiply(1 / staff[:, None]).tocsr()
    model = FluidModel(
        network.holding_weights,
        rate * flows.arrivals,
        flows.effects,
        times[~flows.dispatchers],
        times[flows.dispatchers],
    )
    if (load := model.load()) == np.inf:
        raise _refusal("some of its arrivals can never be served")
    if any(flows.rates.factors) and 0 < network.load < load:
        # A policy that sees the modes can run each activity while it is fast, and so achieve more than the mean rates.
        model, load = model._replace(servers=model.servers * (network.load / load)), network.load
    if load > _HIGHEST_LOAD or network.overloaded:
        raise _refusal(f"its load is {max(load, network.load):.4g}, and must be below 1 without counting on losses")
    for name, x in zip(network.queue_names, np.eye(network.num_queues), strict=True):
        if model.draining_time(x) == np.inf:
            raise _refusal(f"a surplus in the queue {name!r} can never be cleared by service")
    return model


def _check(network: Network) -> None:
    """Refuse a network for the reasons that need no linear program."""
    if (size := network.num_queues + network.num_activities) > MAX_SIZE:
        raise _refusal(f"it has {size:,} queues and activities, and the limit is {MAX_SIZE}")
    if not network.holding_weights.any():
        raise _refusal("none of its queues has a cost")
    if (tokens := np.flatnonzero(conserved(network))).size:
        raise _refusal(f"the queue {network.queue_names[tokens[0]]!r} holds tokens or other packets that never leave")


def _refusal(reason: str) -> NotApplicable:
    return NotApplicable(
        f"h0='fluid' needs a fluid model that can be emptied, and this network has none: {reason}. "
        "Use h0='linear' or 'quadratic'."
    )
