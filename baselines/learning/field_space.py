"""Coordinates in which a field is easy to search.

What decides a control is each activity's gain, -μ·B̄_j, and one weight μ_i pulls on several gains. So the
search moves gains, and maps them back to weights. A gain responds to the queues near its activity, with
one coefficient for each such pair, plus one shared by all pairs that are related in the same way.
"""

import numpy as np
from scipy import sparse

from crw_gym import Network
from crw_gym.checks import Array


class FieldSpace:
    """`backlog` is a typical total backlog, which sets the scale of the coefficients."""

    def __init__(self, network: Network, backlog: float) -> None:
        m = self.m = network.num_queues
        self.length = max(1.0, backlog / m)
        self.radius = max(100.0, 15 * backlog)
        source, target = network.takes.toarray().T, network.feeds.toarray().T  # (l, m)
        rates = np.maximum(network.mean_completions, 1e-9)
        self.rates = rates / np.exp(np.log(rates).mean())
        self.to_weights = np.linalg.pinv(source - target) / self.rates  # (m, l)
        self.source, self.target = source, target
        rivals = (network.C.T @ network.C > 0) @ source > 0  # the queues that wait for an activity's resources
        step = target.T @ source > 0  # (m, m): which queue feeds which
        station = source.T @ rivals > 0  # (m, m): which queues wait for the same resource
        relations = [
            source,
            target,
            rivals,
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
        self.size = len(rates) + 2 * self.basis.shape[1]

    def starts(self) -> list[dict[str, Array]]:
        """Gains to start from: versions of MaxWeight, longest queue, and priority to what is nearly done."""
        source, target, rates = self.source, self.target, self.rates[:, None]
        nothing, ones = np.zeros(source.shape), np.ones(len(source))
        stages = source @ np.linalg.pinv(source - target) @ ones  # the services that a packet has left
        nearly_done = 1 + 2 * np.argsort(np.argsort(-stages.round(6), kind="stable")) / len(ones)
        return [
            {"bias": 0.01 * ones, "near": nothing, "far": rates * (source - target)},
            {"bias": ones, "near": nothing, "far": rates * (source - target)},
            {"bias": ones, "near": source - target, "far": 0.1 * source},
            *({"bias": bias, "near": nothing, "far": 0.02 * source} for bias in (ones, nearly_done, self.rates)),
            *({"bias": k * nearly_done, "near": nothing, "far": 0.02 * source} for k in (self.rates**0.5, 3)),
        ]

    def arrays(self, start: dict[str, Array], point: Array) -> dict[str, Array]:
        """The parameters of the field at this offset from a start."""
        size = len(self.rates)
        near, far = ((self.basis @ half).reshape(size, self.m) for half in np.split(point[size:], 2))
        return {
            "bias": self.to_weights @ (start["bias"] + point[:size]),
            "near": (self.to_weights @ (start["near"] + near)).T,
            "far": (self.to_weights @ (start["far"] + 0.3 * far)).T / self.length,
            "radius": np.array(self.radius),
        }
