"""The paper's scheduling fields in compiled form, which the policies of `maxweight.py` are made of.

Each is the gradient of a function h0, taken at a perturbed state x̃ and scaled by a diagonal matrix P(x). The
perturbation makes the weight of an empty queue vanish. It is (3.6) under EXP, (3.7) under LOG, and (3.6) with the P
of (5.1) under MU. Under PLAIN there is none. `Field`, in `field_policy.py`, describes the methods.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from baselines.policy.call_log import NO_FUNCTION, CallLog, call_user
from baselines.policy.user_function import UserFunction
from crw_gym import Network, checks
from crw_gym.checks import Array, Matrix, show
from crw_gym.jit import Index, Scratch, Sparse, column, inline, method, scratch, short_range, subroutine

PERTURBATIONS = ("none", "exp", "log", "mu")
PLAIN, EXP, LOG, MU = range(4)
NOTHING, BACKLOG, EVERYTHING = range(3)  # what a queue's weight can depend on besides its own length
_CACHED_LENGTHS = 128  # the entries of P are cached for queues shorter than this


class Perturbed(Protocol):
    """What the functions for x̃ and P read of a field."""

    @property
    def perturbation(self) -> int: ...

    @property
    def theta(self) -> float: ...

    @property
    def factors(self) -> Array: ...


class PaperField(NamedTuple):
    """μ(x) = P(x) ∇h0(x̃), with P diagonal. ∇h0(x̃) is `offset + hessian @ x̃`, or a user's function."""

    perturbation: int  # PLAIN, EXP, LOG or MU
    theta: float
    offset: Array  # (m,)
    hessian: Sparse  # (m, m)
    steepness: float  # the largest row sum of |hessian|
    largest_offset: float
    depends_on: int  # NOTHING, BACKLOG or EVERYTHING
    hook: CallLog | None  # calls the user's function, if there is one
    tilde: Scratch  # (m,) x̃
    factors: Scratch  # the cached entries of P, by queue length, and under MU by total backlog too; 0 until computed

    @method
    def fill_weights(self, x: Array, mu: Array) -> bool:
        custom = self.hook is not None
        needs_tilde, total = custom or len(self.hessian.row) > 0, 0.0  # a linear h0 has a constant gradient
        for i in short_range(0, len(mu)):
            total += x[i]
            if needs_tilde:
                self.tilde[i] = perturbed_length(self, x[i])
        if custom and not call_user(self.hook, self.tilde, mu):
            return False
        for i in short_range(0, len(mu)):
            slope = mu[i] if custom else self.offset[i]
            for k in column(self.hessian, i):
                slope += self.hessian.value[k] * self.tilde[self.hessian.row[k]]
            mu[i] = cached_factor(self, x[i], total) * slope
        return True

    @method
    def start_tracking(self, x: Array) -> None:
        for i in range(len(self.tilde)):
            self.track(i, 0, x[i])

    @method
    def track(self, i: int, before: int, after: int) -> None:
        if len(self.hessian.row):
            self.tilde[i] = perturbed_length(self, after)

    @method
    def weight(self, x: Array, i: int, backlog: int) -> float:
        slope = self.offset[Index(i)]
        for k in column(self.hessian, i):
            slope += self.hessian.value[k] * self.tilde[self.hessian.row[k]]
        return cached_factor(self, x[Index(i)], backlog) * slope

    @method
    def weight_bound(self, backlog: int) -> float:
        growth = 1 + math.sqrt(backlog / self.theta) if self.perturbation == LOG else 1.0  # √y >= log(1 + y)
        return growth * (self.largest_offset + self.steepness * growth * backlog)


@inline
def perturbed_length(field: Perturbed, length: float) -> float:
    """The perturbed length x̃_i of one queue."""
    if field.perturbation == PLAIN or length == 0:
        return float(length)
    if field.perturbation == LOG:
        return length * math.log1p(length / field.theta)  # (3.7)
    return length + field.theta * math.expm1(-length / field.theta)  # (3.6)


@subroutine
def _factor(field: Perturbed, length: float, total: float) -> float:
    """An entry of P: the derivative of (3.7) or (3.6). With the other queues' backlog, the latter becomes (5.1)."""
    if field.perturbation == LOG:
        return math.log1p(length / field.theta) + length / (field.theta + length)
    others = total - length if field.perturbation == MU else 0.0
    return -math.expm1(-length / (field.theta * (1 + others)))


@inline
def cached_factor(field: Perturbed, length: float, total: float) -> float:
    """The entry of P for a queue of this length at that total backlog, cached because `exp` and `log` are slow."""
    if field.perturbation == PLAIN:
        return 1.0
    row = total if field.perturbation == MU else 0 * length  # the entries of one state lie together
    if (
        length >= _CACHED_LENGTHS
        or row * _CACHED_LENGTHS >= len(field.factors)
        or length != int(length)
        or row != int(row)
    ):
        return _factor(field, float(length), float(total))
    # The cache holds minus each entry. Its sign bit then tells that it has been computed, even if the entry is 0.
    place = Index(int(row) * _CACHED_LENGTHS + int(length))
    if np.float64(field.factors[place]).view(np.int64) >= 0:
        field.factors[place] = -abs(_factor(field, float(length), float(total)))
    return -field.factors[place]


def factor_cache(perturbation: int) -> Array:
    """The empty cache for `cached_factor`."""
    backlogs = 512 if perturbation == MU else 1  # only (5.1) depends on the total backlog
    return scratch(_CACHED_LENGTHS * backlogs, np.float64)


def paper_field(
    network: Network, perturbation: int, theta: float, h0: object
) -> tuple[PaperField, UserFunction | None]:
    """Build the field for any h0 of `HMaxWeight` but "fluid". Also returns the user's function, if `h0` is one."""
    m = network.num_queues
    hook = h0 if isinstance(h0, UserFunction) else UserFunction("h0", h0, m, m) if callable(h0) else None
    offset, hessian = _gradient(network, sparse.csc_array((m, m)) if hook else h0)
    work = scratch(m, np.float64), factor_cache(perturbation)
    theta = checks.positive("theta", theta)
    coupled = hessian.count_nonzero() > np.count_nonzero(hessian.diagonal())
    depends_on = EVERYTHING if coupled else BACKLOG if perturbation == MU else NOTHING
    bounds = float(abs(hessian).sum(axis=1).max()), float(abs(offset).max())
    columns = Sparse.of(hessian, np.float64)
    return PaperField(perturbation, theta, offset, columns, *bounds, depends_on, NO_FUNCTION, *work), hook


def _gradient(network: Network, h0: object) -> tuple[Array, Matrix]:
    """The (m,) offset and the sparse (m, m) Hessian for which ∇h0(y) = offset + Hessian @ y."""
    m = network.num_queues
    if sparse.issparse(h0):
        return np.zeros(m), h0
    if isinstance(h0, str):
        if checks.one_of("h0", h0, ["linear", "quadratic", "fluid"]) == "linear":
            return network.holding_weights.copy(), sparse.csc_array((m, m))
        return np.zeros(m), sparse.diags_array(network.holding_weights)
    H = checks.floats("h0", h0)
    if H.shape != (m, m) or not np.isfinite(H).all() or not np.allclose(H, H.T):
        raise ValueError(f"h0 as a matrix must be finite and symmetric, of shape ({m}, {m}), got {show(h0)}.")
    return np.zeros(m), sparse.csc_array(H)


def tandem_hessian(network: Network) -> "Matrix | None":
    """The Hessian of the tandem's value function J* = ½ d1 (x1 + x2)² + ½ d2 x2² (section 5), or None if that fails.

    The formula holds for two separate servers, if the second is the bottleneck and its queue is no cheaper.
    """
    if network.sparse_B.shape != (2, 2) or network.B.tolist() != [[-1, 0], [1, -1]] or network.routing:
        return None
    (c1, c2), (alpha, alpha2), (nu1, nu2) = network.holding_weights, network.arrival_rates, network.service_rates
    rates_differ = network.batches or network.arrival_batch or network.shifts or network.used("servers")
    share_a_server = network.C.all(axis=1).any()
    if rates_differ or share_a_server or not (alpha2 == 0 and alpha < nu2 <= nu1 and 0 < c1 <= c2):
        return None
    d1, d2 = c1 / (nu2 - alpha), (c2 - c1) / nu2
    return sparse.csc_array([[d1, d1], [d1, d1 + d2]])
