"""The paper's scheduling fields, in compiled form."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from baselines.policy.base import NotApplicable
from baselines.policy.user_function import UserFunction, call_user
from crw_gym import Network, checks
from crw_gym.checks import Array, show
from crw_gym.jit import Index, Scratch, Sparse, column, inline, method, scratch

PLAIN, EXP, LOG, MU = range(4)
_SHORT = 128


class PaperField(NamedTuple):
    """μ(x) = P(x) ∇h0(x̃), with P diagonal. ∇h0(x̃) is `offset + hessian @ x̃`, or a user's function."""

    perturbation: int
    theta: float
    offset: Array
    hessian: Sparse
    hook: int  # the address of the user's function, or 0
    tilde: Scratch  # x̃
    factor: Scratch  # the diagonal of P
    known: Scratch  # its entries for short queues, once computed

    @method
    def weigh(self, x: Array, mu: Array) -> bool:
        theta, tilde, factor = self.theta, self.tilde, self.factor
        curved = self.hook != 0 or len(self.hessian.row) > 0  # otherwise x̃ is not needed
        total = 0.0
        for i in range(len(x)):
            total += x[i]
        for i in range(len(x)):
            if self.perturbation == PLAIN:
                tilde[i], factor[i] = x[i], 1.0
            elif x[i] == 0:  # no exponential for an empty queue
                tilde[i], factor[i] = 0.0, 0.0
            else:
                others = total - x[i] if self.perturbation == MU else 0.0
                factor[i] = _recall_factor(self, x[i], others)
                if curved and self.perturbation == LOG:
                    tilde[i] = x[i] * math.log1p(x[i] / theta)  # (3.7)
                elif curved:
                    tilde[i] = x[i] + theta * math.expm1(-x[i] / theta)  # (3.6)
        if self.hook and not call_user(self.hook, tilde, mu):
            return False
        for i in range(len(x)):
            slope = mu[i] if self.hook else self.offset[i]
            for k in column(self.hessian, i):
                slope += self.hessian.value[k] * tilde[self.hessian.row[k]]
            mu[i] = factor[i] * slope
        return True


@inline
def _factor(field: PaperField, length: float, others: float) -> float:
    """The derivative of (3.7) or (3.6). With the `others`' backlog in it, the latter becomes (5.1)."""
    if field.perturbation == LOG:
        return math.log1p(length / field.theta) + length / (field.theta + length)
    return -math.expm1(-length / (field.theta * (1 + others)))


@inline
def _recall_factor(field: PaperField, length: float, others: float) -> float:
    if length >= _SHORT or others >= len(field.known) // _SHORT or length != int(length) or others != int(others):
        return _factor(field, length, others)
    place = Index(int(others) * _SHORT + int(length))
    if field.known[place] == 0:
        field.known[place] = _factor(field, length, others)
    return field.known[place]


def paper_field(network: Network, perturbation: int, theta: float, h0: Any) -> tuple[PaperField, UserFunction | None]:
    """The field, and the hook whose address it needs if `h0` is a function."""
    m = network.num_queues
    hook = h0 if isinstance(h0, UserFunction) else UserFunction("h0", h0, m, m) if callable(h0) else None
    offset, hessian = _gradient(network, sparse.csc_array((m, m)) if hook else h0)
    work = (scratch(size, np.float64) for size in (m, m, _SHORT * (512 if perturbation == MU else 1)))
    theta = checks.positive("theta", theta)
    return PaperField(perturbation, theta, offset, Sparse.of(hessian, np.float64), 0, *work), hook


def _gradient(network: Network, h0: Any) -> tuple[Array, Any]:
    """∇h0 as an offset and a sparse Hessian."""
    m = network.num_queues
    if sparse.issparse(h0):
        return np.zeros(m), h0
    if isinstance(h0, str):
        if checks.one_of("h0", h0, ["linear", "quadratic", "fluid"]) == "linear":
            return network.costs.copy(), sparse.csc_array((m, m))
        return np.zeros(m), sparse.diags_array(network.costs) if h0 == "quadratic" else _fluid_hessian(network)
    H = checks.floats("h0", h0)
    if H.shape != (m, m) or not np.isfinite(H).all() or not np.allclose(H, H.T):
        raise ValueError(f"h0 as a matrix must be finite and symmetric, of shape ({m}, {m}), got {show(h0)}.")
    return np.zeros(m), sparse.csc_array(H)


def _fluid_hessian(network: Network) -> Any:
    """Of the tandem's fluid value function J* = ½ d1 (x1 + x2)² + ½ d2 x2² (section 5)."""
    if network.sparse_B.shape != (2, 2) or network.B.tolist() != [[-1, 0], [1, -1]] or network.routing:
        raise NotApplicable("h0='fluid' is known only for two queues in tandem. Use 'linear', 'quadratic' or a matrix.")
    (c1, c2), alpha, nu2 = network.costs, network.arrival_rates[0], network.service_rates[1]
    if alpha >= nu2:
        raise ValueError(f"h0='fluid' needs an arrival rate below the second service rate, got {alpha} and {nu2}.")
    d1, d2 = c1 / (nu2 - alpha), (c2 - c1) / nu2
    return sparse.csc_array([[d1, d1], [d1, d1 + d2]])
