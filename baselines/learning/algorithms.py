"""The algorithms that `train` offers, and what each of them knows and needs."""

from typing import NamedTuple

from crw_gym.env.actions import ENCODINGS

_DISCRETE = ("index", "resource")


class Algorithm(NamedTuple):
    minutes: float  # the default budget
    encodings: tuple[str, ...] = ENCODINGS  # of the actions that it can learn
    needs_sb3: bool = True  # whether it needs the `rl` extra
    is_reference: bool = False  # a reference learner returns its final policy, because validation uses the model
    is_model_free: bool = False


ALGORITHMS = {
    "field": Algorithm(1.0, needs_sb3=False),
    "maskable-ppo": Algorithm(3.0, _DISCRETE),
    "ppo": Algorithm(3.0),
    "dqn": Algorithm(3.0, ("index",)),
    "stock-ppo": Algorithm(3.0, is_reference=True, is_model_free=True),
    "model-free-ppo": Algorithm(1.0, _DISCRETE, needs_sb3=False, is_reference=True, is_model_free=True),
    "shaped-ppo": Algorithm(1.0, _DISCRETE, needs_sb3=False, is_reference=True),
}
MODEL_FREE = tuple(name for name, algorithm in ALGORITHMS.items() if algorithm.is_model_free)
