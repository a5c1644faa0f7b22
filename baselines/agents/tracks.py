"""Labels each agent with its track, model-based or model-free, and with a note on what it knows.

An agent is model-based if it uses the network's rates or its transition law, when it acts or when it was trained or
tuned. It is model-free if it uses at most the observations, the rewards and the network's structure, which the action
space and its masks already reflect. What a user's own agent used cannot be seen in general, so its track is "not
stated" unless there is evidence that it is model-based, or the user states it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

import numpy as np

from baselines.environments import EnvLike
from baselines.environments.layers import apply_to_each, is_closed, is_container, is_instance, layers_of
from baselines.evaluation.agent import Agent, Composite
from baselines.evaluation.wrappers.sb3_inputs import bare_model_of, is_sb3
from baselines.learning import algorithms
from baselines.learning.field.policy import LearnedField
from baselines.learning.neural import NeuralPolicy
from baselines.optimum.table_policy import TablePolicy
from baselines.policy.base import Policy
from baselines.policy.classic import CMu, LongestQueue, Priority, Random
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.threshold import ThresholdPolicy
from crw_gym import checks

MODEL_FREE, MODEL_BASED, NOT_STATED = TRACKS = ("model-free", "model-based", "not stated")


class Label(TypedDict):
    """The two fields that every record and every row of a ranking has about its agent."""

    track: str
    uses: str  # a phrase that completes "It uses ..."


UNKNOWN = Label(track=NOT_STATED, uses="")
_STRUCTURE = Label(track=MODEL_FREE, uses="the network's structure, but no rates")
_EXPERIENCE = Label(track=MODEL_FREE, uses="observations, rewards and at most the action masks")
_RATES = Label(track=MODEL_BASED, uses="the rates and the routing")
_TUNED = Label(track=MODEL_BASED, uses="the rates and the routing, with settings tuned by simulating the model")
_THRESHOLDS = Label(track=MODEL_BASED, uses="a priority order and thresholds, tuned by simulating the model")
_OPTIMAL = Label(track=MODEL_BASED, uses="the transition law, in dynamic programming")
_FIELD = Label(track=MODEL_BASED, uses="the transition law in training, and the rates and the routing to act")
_PPO = Label(
    track=MODEL_BASED,
    uses="the transition law, a critic that sees hidden state, a start cloned from MaxWeight, a ban on idling where "
    "that applies, and MaxWeight as a fall-back policy",
)
_DQN = Label(track=MODEL_BASED, uses="a reward shaped with the transition law, and MaxWeight as a fall-back policy")
_SHAPED = Label(track=MODEL_BASED, uses="a shaped reward that knows the rates")
_ADVANTAGE = Label(track=MODEL_BASED, uses="the transition law, and a critic that sees hidden state")
_OWN_RULE = Label(track=MODEL_BASED, uses="a rule or an order that was written for the known network")

_BY_NAME = {
    **dict.fromkeys(["maxweight", "h-maxweight-exp", "h-maxweight-log", "mu-maxweight"], _RATES),
    **dict.fromkeys(["perturbed-maxweight", "cmu", "cmu-theta"], _RATES),
    "threshold-tuned": _THRESHOLDS,
    **{f"{family}maxweight-tuned": _TUNED for family in ("", "h-", "mu-", "perturbed-")},
    **dict.fromkeys(["h-maxweight-fluid", "mu-maxweight-fluid"], _TUNED),
    **dict.fromkeys(["priority", "longest-queue", "random"], _STRUCTURE),
    "trained-field": _FIELD,
    "trained-ppo": _PPO,
    "optimal": _OPTIMAL,
}
_BY_ALGORITHM = dict.fromkeys(algorithms.MODEL_FREE, _EXPERIENCE) | {"shaped-ppo": _SHAPED, "dqn": _DQN}
_BY_CLASS = [
    (LearnedField, _FIELD),
    (NeuralPolicy, _PPO),
    (TablePolicy, _OPTIMAL),
    (FieldPolicy, _RATES),
    (CMu, _RATES),
    (ThresholdPolicy, _THRESHOLDS),
    (Policy, _OWN_RULE),
]
_SHAPING_WRAPPERS = [
    ("baselines.learning.wrappers", "ShapedReward"),
    ("baselines.learning.wrappers", "VectorShapedReward"),
    ("baselines.learning.sb3_wrappers", "VecShapedReward"),
]


def label_of_spec(spec: str) -> Label:
    """The label of a built-in name with any options, without making the agent. Every other spec gets `UNKNOWN`."""
    return _OWN_RULE if spec.startswith("priority:") else _BY_NAME.get(spec.partition(":")[0], UNKNOWN)


def label_of(agent: Agent, env: EnvLike | None = None) -> Label:
    """The label of any agent, from what the object itself shows.

    `env` is where the agent plays. It stands in for the training environment of an SB3 model that holds none.
    """
    if isinstance(agent, Composite):
        return combined([label_of(member, env) for member in agent.members()])
    if is_sb3(agent):
        model = bare_model_of(agent)
        if is_instance(model, "baselines.learning.deep.advantage", "ExpectedAdvantage"):
            return _ADVANTAGE
        return _SHAPED if _shapes_reward(model.get_env() or env) else UNKNOWN
    if not isinstance(agent, Policy):
        return UNKNOWN
    if type(agent) in (LongestQueue, Random) or _has_default_priorities(agent):
        return _STRUCTURE
    if hasattr(agent, "tuning"):
        return _TUNED
    return _BY_ALGORITHM.get(_algorithm_of(agent)) or next(own for kind, own in _BY_CLASS if isinstance(agent, kind))


def combined(labels: Sequence[Label]) -> Label:
    """The label of an agent with several parts, or of an entry with several seeds.

    One model-based part makes the whole model-based, and the whole is model-free only if every part is.
    """
    tracks = {label["track"] for label in labels}
    track = next(track for track in (MODEL_BASED, NOT_STATED, MODEL_FREE) if track in tracks)
    uses = dict.fromkeys(label["uses"] for label in labels if label["track"] == track)
    return Label(track=track, uses="; and ".join(uses))


def checked_tracks(tracks: Mapping[str, str] | None, names: Collection[str]) -> Mapping[str, str]:
    """Return the tracks that a user has stated, or raise ValueError unless each is a track for one of these names."""
    if not isinstance(tracks, Mapping | None):
        raise ValueError(f"tracks must be a mapping such as {{'mine': 'model-free'}}, got {checks.show(tracks)}.")
    for name, track in (tracks or {}).items():
        checks.one_of("agent for a track", name, names)
        checks.one_of("track", track, [MODEL_FREE, MODEL_BASED])
    return tracks or {}


def as_stated(track: str, found: Label) -> Label:
    """The label of an agent whose track the user has stated. Evidence to the contrary stays in its note."""
    if found["track"] == track:
        return found
    contrary = f", although it appears to use {found['uses']}" if found["uses"] else ""
    return Label(track=track, uses=f"{'the' if track == MODEL_BASED else 'no'} model, as its user states{contrary}")


def _has_default_priorities(agent: Policy) -> bool:
    """Whether this is `Priority` in its default order. Another order may have been worked out from the rates."""
    return type(agent) is Priority and np.array_equal(agent._order, Priority(agent.env_model)._order)


def _algorithm_of(agent: Policy) -> str:
    """The algorithm of `train` that made a policy. Older files name it only within the command that made them."""
    origin: Mapping[str, object] = getattr(agent, "origin", {})
    was_dqn = re.search(r"--algo[ =]dqn\b|, 'dqn'", str(origin.get("command")))
    return str(origin.get("algo", "dqn" if was_dqn else ""))


def _shapes_reward(env: object) -> bool:
    """Whether `ShapedReward` is among the wrappers, also within the environments that a vector environment holds."""
    layers = layers_of(env)
    if any(is_instance(layer, *wrapper) for layer in layers for wrapper in _SHAPING_WRAPPERS):
        return True
    return is_container(layers[-1]) and not is_closed(env) and any(apply_to_each(layers[-1], _shapes_reward))
