"""Numerical evidence on Corollary 4.3, for fields that are ∇h0 at a simple perturbation of the queue lengths."""

import itertools
from collections.abc import Callable

import numpy as np

from baselines.policy.conditions import Finding
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.maxweight import PaperPolicy
from crw_gym.checks import Array

Gradient = Callable[[Array], Array]

_FAR = (1e50, 1e100)  # only out here does one power of a logarithm stand out from another
_LEAST_EPSILON = 0.01
_SIZES = (1e-8, 1e-4, 1.0, 1e4, 1e8, 1e25, 1e50)


def perturbation_condition(policy: FieldPolicy) -> Finding:
    """Probe the condition of Corollary 4.3.

    It asks that the slope s of x̃_i grows without bound, that ∇h0 is Lipschitz, and that entry i of ∇h0 is at least
    s^(1 + ε) for large x_i. The two perturbations are known in closed form, and both have a Lipschitz slope, so only h0
    is probed.
    """
    if not isinstance(policy, PaperPolicy) or policy.perturbation == "none":
        return Finding(None, "the field is not made from a perturbation of the queue lengths")
    if policy.perturbation == "mu":
        return Finding(None, "(5.1) is not a simple perturbation, as each entry depends on all queues")
    if policy.perturbation == "exp":
        return Finding(False, "the slope of (3.6) tends to 1, and must grow without bound")
    names = policy.env_model.network.queue_names
    try:
        with np.errstate(all="ignore"):
            return _lipschitz_failure(policy.gradient, len(names)) or _growth(policy.gradient, names)
    except OverflowError:
        return Finding(False, "the gradient of h0 overflows, so it is not Lipschitz")


def _finite(gradient: Gradient, y: Array) -> Array:
    if not np.isfinite(slopes := gradient(y)).all():
        raise OverflowError
    return slopes


def _lipschitz_failure(gradient: Gradient, m: int) -> Finding | None:
    """Evidence that the gradient is not Lipschitz, or None if there is none.

    Its difference quotients at the smallest and the largest of `_SIZES` may exceed those in between by at most 20%.
    """
    pairs = np.random.default_rng(0).uniform(0.1, 1, (8, 2, m))

    def quotient(y: Array, z: Array) -> float:
        return np.abs(_finite(gradient, y) - _finite(gradient, z)).max() / np.abs(y - z).max()

    near, *between, far = (max(quotient(*pair * size) for pair in pairs) for size in _SIZES)
    for value, size in (far, _SIZES[-1]), (near, _SIZES[0]):
        if value > 1.2 * max(between) + 1e-6:
            return Finding(False, f"the gradient of h0 is not Lipschitz: its slope reaches {value:.2g} near {size:g}")
    return None


def _growth(gradient: Gradient, names: tuple[str, ...]) -> Finding:
    """Whether each entry of the gradient grows faster than log x, which is how the slope of (3.7) grows for every θ.

    The power of the logarithm is estimated from the two points `_FAR`.
    """
    powers = []
    for i, name in enumerate(names):
        entries = np.empty((2, 3))
        for (row, y), column in itertools.product(enumerate(_FAR), range(3)):
            point = np.full(len(names), (0, y, 1e6 * y)[column], np.float64)  # the rest: empty, alike or far longer
            point[i] = y
            entries[row, column] = _finite(gradient, point)[i]
        first, last = entries.min(axis=1)
        if not 0 < first < last:
            return Finding(False, f"the slope of h0 does not grow with the queue {name!r}")
        powers.append(np.log(last / first) / np.log(np.log(_FAR[1]) / np.log(_FAR[0])))
    least, name = min(zip(powers, names, strict=True))
    if least < 1 + _LEAST_EPSILON:
        return Finding(False, f"for {name!r} the slope of h0 grows like log^{least:.2f} x, and needs a power above 1")
    rate = f"like log^{least:.2f} x" if least < 10 else "faster than log^10 x"
    return Finding(True, f"the slope of (3.7) grows like log x, and that of h0 {rate}")
