"""From the agent and the environment that a user gives to the agent and the environment that are run."""

import copy
from typing import NamedTuple

import gymnasium as gym

from baselines.environments import EnvLike, has_own_wrappers, model_of, with_registered_wrappers
from baselines.environments.layers import Layer, is_container, is_remote, layers_of, own_layers
from baselines.evaluation.agent import Agent, Composite, Preprocessed
from baselines.evaluation.transforms import Transform
from baselines.evaluation.wrappers.known import Description, describe, role_of, transforms_in, unknown_in
from baselines.evaluation.wrappers.replications import check_same_network
from baselines.evaluation.wrappers.sb3_inputs import bare_model_of, is_sb3, needed_transforms
from baselines.evaluation.wrappers.stack import spaces_of
from baselines.evaluation.wrappers.trial import is_reproduced, suits_policies_for
from baselines.policy.base import NotApplicable, Policy
from crw_gym.env.model import Model


class Setting(NamedTuple):
    """An agent, and where it plays."""

    agent: Agent
    model: Model
    stack: Layer | None = None  # the wrapped environment to step; without one, the model alone is simulated
    statistics: tuple[Transform, ...] = ()  # the agent's own, for the stack's wrappers to normalise with


def setting_for(agent: Agent, env: EnvLike) -> Setting:
    """Decide how to run an agent in an environment.

    A stack of known wrappers is replaced by its effect on the observations, if a short trial confirms that effect.
    Any other stack is played as it is. So is every single wrapped environment under an agent that is neither ours nor
    SB3's, because that agent may expect one observation at a time, or look at the environment.
    """
    model = model_of(env := with_registered_wrappers(env))
    if not isinstance(env, Model) and not hasattr(env, "unwrapped"):  # an environment has warned when it was made
        model.warn_if_unstable()
    if not has_own_wrappers(env):
        return Setting(for_plain_observations(agent, model), model)
    given = describe(env)
    may_batch = not isinstance(env, gym.Env) or _is_of_known_kind(agent)
    if may_batch and not unknown_in(given) and is_reproduced(env, transforms_in(given)):
        if is_container(base := layers_of(env)[-1]):
            check_same_network(base)
        return Setting(_adapted(agent, model, given, spaces_of(env), is_played=False)[0], model)
    if isinstance(agent, Policy):
        return Setting(agent, model, _stack_for_policies(agent.env_model, env))
    agent, statistics = _adapted(agent, model, given, spaces_of(env), is_played=True)
    return Setting(agent, model, env, () if _holds(agent, env) else tuple(statistics))


def for_plain_observations(agent: Agent, model: Model) -> Agent:
    """The agent, made to take batches of the model's plain observations even if it was trained on others."""
    return _adapted(agent, model, [], (model.observation_space(), model.action_space()), is_played=False)[0]


def for_observations_of(agent: Agent, env: Layer) -> Agent:
    """The agent, made to take batches of what this wrapped environment shows."""
    return _adapted(agent, model_of(env), describe(env), spaces_of(env), is_played=True)[0]


def without_training_state(agent: Agent) -> Agent:
    """The agent of a `Setting`, with any SB3 model freed of its environment, buffers and logger for pickling."""
    if isinstance(agent, Composite):
        return agent.with_members([without_training_state(member) for member in agent.members()], agent.sees_plain)
    if isinstance(agent, Preprocessed):
        return Preprocessed(without_training_state(agent.agent), agent.transforms)
    if not is_sb3(agent):
        return agent
    model = copy.copy(agent)
    vars(model).update(dict.fromkeys(["env", "_vec_normalize_env", "_logger", "replay_buffer", "rollout_buffer"]))
    return Preprocessed(model, [])  # which is not taken for a model again, as its observations have been checked


def suits_baselines(env: EnvLike) -> bool:
    """Whether our own policies can play through the wrappers of this environment."""
    try:
        return not unknown_in(describe(env)) or _stack_for_policies(model_of(env), env) is not None
    except NotApplicable:
        return False


def _is_of_known_kind(agent: Agent) -> bool:
    if isinstance(agent, Composite):
        return all(map(_is_of_known_kind, agent.members()))
    return isinstance(agent, Policy) or is_sb3(agent)


def _holds(agent: Agent, env: Layer) -> bool:
    """Whether this is a model's own training environment, in which each copy may have statistics of its own."""
    return is_sb3(agent) and bare_model_of(agent).get_env() is env


def _adapted(
    agent: Agent, model: Model, given: Description, spaces: tuple[gym.Space, gym.Space], is_played: bool
) -> tuple[Agent, list[Transform]]:
    """The agent behind the transforms that it needs, and those that it leaves to the wrappers if these are played."""
    if isinstance(agent, Policy):
        return agent, []
    if isinstance(agent, Composite):
        members = [_adapted(member, model, given, spaces, is_played) for member in agent.members()]
        statistics = [transform for _, own in reversed(members) for transform in own]
        return agent.with_members([member for member, _ in members], sees_plain=not is_played), statistics
    needed, left = transforms_in(given), []
    if is_sb3(agent):
        needed, agent = needed_transforms(agent, given, spaces, model.network.num_queues), bare_model_of(agent)
        left = needed[: len(transforms_in(given))]
    remaining = needed[len(transforms_in(given)) :] if is_played else needed
    return Preprocessed(agent, remaining) if remaining else agent, left


def _stack_for_policies(model: Model, env: Layer) -> Layer:
    """Our policies read queue lengths, so they play without the known wrappers on the outside of the stack."""
    inner = env
    while role_of(outermost := own_layers(inner)[0]) and outermost is inner and len(own_layers(inner)) > 1:
        inner = layers_of(inner)[1]
    if role_of(inner) and is_container(inner) and not is_remote(inner) and has_own_wrappers(inner.envs[0]):
        check_same_network(inner)
        return _stack_for_policies(model, inner.envs[0])
    if not suits_policies_for(model, inner):
        raise NotApplicable(
            f"Our policies read queue lengths and play {model.action_space()}, and the wrappers of {env} change the "
            "one or the other. Evaluate the policy on the environment without them."
        )
    return inner
