"""Coordinates in which a field is easy to search.

What decides a control is each activity's gain, -μ·B̄_j, and one weight μ_i enters several gains. So the search moves
gains, and maps them back to weights. A gain responds to the queues near its activity, with one coefficient for each
such pair of activity and queue, plus one shared by all pairs that are related in the same way. It also responds to the
observed modes on which its rate, its servers, or the arrival rate of its queue depend.
"""

import numpy as np
from scipy import sparse

from baselines.learning.inputs import segments
from baselines.policy.maxweight import stock_targets
from crw_gym import Network
from crw_gym.checks import Array

Arrays = dict[str, Array]
_FREE = -1e300  # the lower limit of a weight that may be negative


class FieldSpace:
    """A map from vectors of `size` numbers to the parameters of a `LearnedField`.

    `backlog` is a typical total backlog, which sets the scale of the coefficients and the field's radius. A queue of
    a large pool is always long, and only its distance from its (m,) `usual` length matters, which is of the order of
    the square root. The search then varies each gain's response to that distance.
    """

    def __init__(self, network: Network, backlog: float, usual: Array | None = None) -> None:
        self.network, m = network, network.num_queues
        held = network.servers @ ~network.preemptive  # the field does not see the packets that these servers have
        self.length = max(1.0, (backlog - held) / m)
        self.usual = np.zeros(m) if usual is None else usual
        self.steepness = 1.0 if usual is None else (self.length / np.sqrt(usual + 1))[:, None]
        self.radius = max(100.0, 15 * backlog)
        source, target = network.takes.toarray().T, network.feeds.toarray().T  # (l, m)
        rates = np.maximum(network.mean_completions, 1e-9)
        self.rates = rates / np.exp(np.log(rates).mean())
        self.to_weights = np.linalg.pinv(source - target) / self.rates  # (m, l)
        self.source, self.target = source, target
        competing = (network.C.T @ network.C > 0) @ source > 0  # the queues that wait for an activity's resources
        step = target.T @ source > 0  # (m, m): which queue feeds which
        station = source.T @ competing > 0  # (m, m): which queues wait for the same resource
        relations = [
            source,
            target,
            competing,
            target @ station,
            target @ step,
            source @ step.T,
            target @ step @ station,
        ]
        related = np.array([(relation > 0) for relation in relations])
        pairs = related.any(axis=0) | (m <= 6)
        work = source.T @ (1 / self.rates) / np.maximum(source.sum(axis=0), 1)  # (m,) how long a packet takes
        shared = [*related, *(related[[2, 3, 6]] * work / max(work.mean(), 1e-9))]
        shared = [pattern / max(1, pattern.sum(axis=1).max()) ** 0.5 for pattern in shared if pattern.any() and m > 4]
        single = sparse.eye_array(pairs.size, format="csr")[np.flatnonzero(pairs)]
        common = sparse.csr_array(np.reshape(shared, (len(shared), pairs.size)))
        self.basis = sparse.vstack([common, single * min(1, 2 / m**0.5)]).T.tocsr()
        self.stocked, self.priced = stock_targets(network, 1), bool(network.activity_costs.any())
        self.signed = network.extended or self.stocked.any()
        self.modal = _modal_entries(network)
        self.size = len(rates) + 2 * self.basis.shape[1] + int(self.modal.sum()) + self.priced

    def starts(self) -> list[Arrays]:
        """Fields from which a search may start, each of which imitates a classic rule.

        These are versions of MaxWeight, of longest queue first, and of priority to jobs that are nearly done, costly or
        quick.
        """
        source, target, rates, network = self.source, self.target, self.rates[:, None], self.network
        nothing, ones = np.zeros(source.shape), np.ones(len(source))
        stages = source @ np.linalg.pinv(source - target) @ ones  # the services that a packet has left
        nearly_done = 1 + 2 * np.argsort(np.argsort(-stages.round(6), kind="stable")) / len(ones)
        gains = [
            (0.01 * ones, nothing, rates * (source - target)),
            (ones, nothing, rates * (source - target)),
            (ones, source - target, 0.1 * source),
            *((bias, nothing, 0.02 * source) for bias in (ones, nearly_done, self.rates)),
            *((k * nearly_done, nothing, 0.02 * source) for k in (self.rates**0.5, 3)),
        ]
        if self.stocked.any():  # make stock up to a level
            makes = (target @ self.stocked > 0)[:, None]
            for level in (1.5, 2.5, 4.5, 8.5, 16.5, 32.5):
                far = np.where(makes, -target * self.length / level, 0.02 * source)
                gains.append((np.where(makes[:, 0], 1.0, 3.0), nothing, far))
        starts = [self._weights(*gain) for gain in gains]
        if network.extended:  # the cμ rule, with the cost of abandonment; and the shortest service first
            price = network.costs + network.waiting_cost + network.abandonment * network.loss_cost
            slowness = 1 / np.maximum(source.T @ (self.rates * network.most_servers), 1e-9)
            for weights in (
                price,
                price / np.maximum(network.abandonment, network.abandonment.max() / 10 or 1),
                slowness,
            ):
                weights = weights / (np.median(weights) or weights.max() or 1)
                plain = {"bias": weights, "near": np.zeros((len(price),) * 2)}
                starts += [plain | {"far": np.diag(k * weights) / self.length} for k in (0.02, 1)]
        if self.priced:  # against a price, the size of the weights matters too
            price = abs(network.activity_costs).max()
            starts = [
                {name: k * price * array for name, array in start.items()} for k in (0.1, 0.3, 1) for start in starts
            ]
        return starts

    def _weights(self, bias: Array, near: Array, far: Array) -> Arrays:
        """The parameters that give each activity this constant gain and these (l, m) responses to the queues."""
        to_weights = self.to_weights
        return {"bias": to_weights @ bias, "near": (to_weights @ near).T, "far": (to_weights @ far).T / self.length}

    def arrays(self, start: Arrays, point: Array) -> Arrays:
        """The parameters of the field that lies at the offset `point` from the field `start`."""
        size, m, width = len(self.rates), self.network.num_queues, self.basis.shape[1]
        bias, near, far, modal, stretch = np.split(point, np.cumsum([size, width, width, self.modal.sum()]))
        offset = self._weights(bias, (self.basis @ near).reshape(size, m), 0.3 * (self.basis @ far).reshape(size, m))
        offset["far"] = offset["far"] * self.steepness
        offset["bias"] = offset["bias"] - self.usual @ offset["far"]
        scale = 0.3 * abs(self.network.activity_costs).max() if self.priced else 1.0
        arrays = {name: np.exp(stretch.sum()) * (start[name] + scale * offset[name]) for name in offset}
        if self.signed:
            gains = np.zeros(self.modal.shape)
            gains[self.modal] = modal
            arrays["modal"] = start.get("modal", 0) + 0.5 * scale * gains @ self.to_weights.T
            arrays["floor"] = np.full(m, _FREE if self.priced or self.stocked.any() else 0.0)
            arrays["targets"] = self.stocked * (1 + 2 * self.length)
        return arrays | {"radius": np.array(self.radius)}


def _modal_entries(network: Network) -> Array:
    """Which activities' gains may respond to each state of the observed modes, as (states, 2, l) booleans.

    The middle axis is for being in the state, and for the fraction of it that has passed.
    """
    blocks = [np.zeros((0, 2, network.num_activities), np.bool_)]
    for k, mode in enumerate(network.modes):
        if mode.observed:
            block = np.zeros((segments(len(mode.states)), 2, network.num_activities), np.bool_)
            fed = np.array([timing.rate.mode == k for timing in network.arrival_timings]) @ network.takes > 0
            own = fed | [k in (timing.rate.mode, timing.batch.mode) for timing in network.service_timings]
            own |= network.C[[r for r, servers in network.shifts.items() if servers.mode == k]].any(axis=0)
            block[1:, 0] = own | (network.num_activities <= 6)
            block[:, 1] = block[-1, 0] & (mode.kind == "cycle")
            blocks.append(block)
    return np.concatenate(blocks)
