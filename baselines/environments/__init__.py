"""Whatever a user calls an environment: an id, a network file, or an object under any stack of wrappers.

Read `models.py` first, which finds the `Model` behind any of them. `layers.py` takes a stack of wrappers apart, also
where it lives in worker processes.
"""

from baselines.environments.layers import has_own_wrappers
from baselines.environments.models import (
    EnvLike,
    bare_model,
    env_of,
    model_for,
    model_of,
    problem_key,
    with_registered_wrappers,
)

__all__ = [
    "EnvLike", "bare_model", "env_of", "has_own_wrappers", "model_for", "model_of", "problem_key",
    "with_registered_wrappers",
]  # fmt: skip
