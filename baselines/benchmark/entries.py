"""Decides which agents run on which networks, from the many forms in which `leaderboard` accepts both.

An entry is one row of the ranking: a single agent, or several training seeds of one algorithm.
"""

import contextlib
import os
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeGuard

from baselines.agents.factories import NoFactory, find_factory
from baselines.agents.loading import kind_of, load_agent
from baselines.agents.names import AGENTS, parse_built_in
from baselines.environments import EnvLike, has_own_wrappers, model_of, with_registered_wrappers
from baselines.evaluation.agent import Agent
from baselines.evaluation.setting import suits_baselines
from baselines.policy.base import NotApplicable
from crw_gym import checks
from crw_gym.env.model import Model
from crw_gym.network.catalogue import CATALOGUE

BASELINES = [name for name in AGENTS if name != "optimal"]

Envs = EnvLike | Iterable[EnvLike] | Mapping[str, EnvLike]
# A spec, a factory or an agent; a list of training seeds; or a mapping from the names of networks to either.
Entry = str | os.PathLike[str] | Agent | Sequence["Entry"] | Mapping[str, "Entry"]


class NamedEnv(NamedTuple):
    """A network of the benchmark, under the name that the results show."""

    name: str
    model: Model
    wrapped: EnvLike | None = None  # the user's environment, if it has wrappers of theirs
    suits_baselines: bool = True  # whether those leave the queue lengths readable, and the actions as they are

    def env_for(self, named: "NamedAgent") -> EnvLike:
        """The environment in which an agent runs.

        The user's agents play through the user's wrappers. So do the baselines that the user asked for, if they can.
        """
        is_baseline = isinstance(named.agent, str) and kind_of(named.agent) == "built-in"
        if self.wrapped is None or not named.is_requested or (is_baseline and not self.suits_baselines):
            return self.model
        return self.wrapped


class NamedAgent(NamedTuple):
    """One agent of an entry. Its `name` is that of the `entry`, with a suffix if that has several seeds."""

    entry: str
    name: str
    agent: str | Agent | None  # None if the entry has no agent for this network
    is_requested: bool = True  # false for a baseline that the user did not ask for


def named_envs(envs: Envs) -> list[NamedEnv]:
    """Give each network a name that no other network at the same load has."""
    if isinstance(envs, Mapping):
        named = [(str(name), env) for name, env in envs.items()]
    else:
        named = [("", env) for env in (envs if isinstance(envs, Iterable) and not isinstance(envs, str) else [envs])]
    if not named:
        raise ValueError("envs is empty. Give at least one id, network file, Network or environment.")
    found: list[NamedEnv] = []
    for name, env in named:
        model = model_of(env)
        name = _unique(name or _env_name(env), [other.name for other in found if _same_load(other.model, model)])
        is_wrapped = has_own_wrappers(env := with_registered_wrappers(env))
        found.append(NamedEnv(name, model, env, suits_baselines(env)) if is_wrapped else NamedEnv(name, model))
    return found


def _same_load(one: Model, other: Model) -> bool:
    """Whether two records would show the same load. All loads that are not finite are shown as none."""
    return one.load == other.load or not (one.load < float("inf") or other.load < float("inf"))


def _env_name(env: EnvLike) -> str:
    if isinstance(env, str | os.PathLike):
        return os.fspath(env)
    env_id = getattr(getattr(getattr(env, "unwrapped", None), "spec", None), "id", None)
    return env_id if env_id in CATALOGUE else "network"


def entries_of(agents: Entry) -> dict[str, Entry]:
    """Return the entries by name. Within a list, a mapping names its agents, and a list holds one entry's seeds."""
    entries: dict[str, Entry] = {}
    for item in agents if _is_many(agents) else [agents]:
        if isinstance(item, Mapping):
            for name, entry in item.items():
                entries[_unique(str(name), entries)] = entry
        elif isinstance(item, str | os.PathLike) and entries.get(os.fspath(item), item) == item:
            entries[os.fspath(item)] = item
        else:
            entries[_unique(_agent_name(item), entries)] = item
    return entries


def _is_many(agents: object) -> TypeGuard[Iterable[Entry]]:
    """Whether this is a collection of agents, and not one agent that happens to be iterable."""
    listed = isinstance(agents, Iterable) and not isinstance(agents, str | bytes | Mapping)
    return listed and not callable(agents) and not hasattr(agents, "predict")


def _agent_name(agent: object) -> str:
    if isinstance(agent, list | tuple) and agent:
        return _agent_name(agent[0])
    if isinstance(agent, str | os.PathLike):
        return os.fspath(agent)
    agent = getattr(agent, "func", agent)
    return str(getattr(agent, "__name__", type(agent).__name__)).strip("<>")


def _unique(name: str, taken: Container[str]) -> str:
    """The first of "name", "name (2)", "name (3)" and so on that is not taken."""
    return next(text for k in range(1, 2**62) if (text := name if k == 1 else f"{name} ({k})") not in taken)


def assign_agents(entries: Mapping[str, Entry], envs: Sequence[NamedEnv], allow_pickle: bool) -> list[list[NamedAgent]]:
    """Return the agents to run on each network. All baselines are added, unless the user named some.

    Each spec is checked here, so that a mistake raises ValueError before anything is simulated.
    """
    names = [env.name for env in envs]
    rows = [[p for name, entry in entries.items() for p in _members(name, entry, env, names)] for env in names]
    specs: set[str] = set()
    for env, row in zip(envs, rows, strict=True):
        for spec in (p.agent for p in row if isinstance(p.agent, str) and p.agent not in specs):
            _check_spec(spec, env, allow_pickle)
            specs.add(spec)
        if env.wrapped is not None and not entries:
            raise ValueError(f"The baselines cannot play through the wrappers of {env.wrapped}. Pass it without them.")
    if any(kind_of(spec) == "built-in" for spec in specs):
        return rows
    if taken := entries.keys() & set(BASELINES):
        raise ValueError(f"{min(taken)!r} is the name of a baseline. Give your agent another.")
    return [[NamedAgent(name, name, name, is_requested=False) for name in BASELINES] + row for row in rows]


def _members(name: str, entry: Entry, env: str, envs: Sequence[str]) -> list[NamedAgent]:
    """The agents of one entry on the network called `env`, each with a name of its own."""
    seeds = _seeds(name, entry, env, envs)
    if len(seeds) == 1:
        return [NamedAgent(name, name, seeds[0])]
    by_spec = all(isinstance(seed, str) for seed in seeds) and len(set(seeds)) == len(seeds)
    return [NamedAgent(name, f"{name}: {seed}" if by_spec else f"{name} #{k}", seed) for k, seed in enumerate(seeds, 1)]


def _seeds(name: str, entry: Entry | None, env: str, envs: Sequence[str]) -> list[str | Agent | None]:
    """Flatten an entry into its agents on the network `env`. None stands for a seed that has no agent there."""
    if isinstance(entry, Mapping):
        if unknown := entry.keys() - set(envs):
            raise ValueError(f"In the agents of {name!r}: {checks.unknown('network', unknown.pop(), envs)}")
        return _seeds(name, entry[env], env, envs) if env in entry else [None]
    if isinstance(entry, str | os.PathLike):
        return [os.fspath(entry)]
    if isinstance(entry, list | tuple) and entry:
        return [seed for member in entry for seed in _seeds(name, member, env, envs)]
    if callable(entry) or hasattr(entry, "predict"):
        return [entry]
    raise ValueError(
        f"The agent {name!r} is {checks.show(entry)}. Give a spec, a function, an object with `predict`, or a list "
        "of those for several training seeds."
    )


def _check_spec(spec: str, env: NamedEnv, allow_pickle: bool) -> None:
    """Raise ValueError if the spec names no factory, a bad file or bad options. Nothing is tuned or solved."""
    kind = kind_of(spec)
    if kind == "factory":
        try:
            find_factory(spec)
        except NoFactory:
            raise
        except (Exception, SystemExit):  # an error within the module fails only that agent's cells, later
            return
    elif kind == "file" or (parse_built_in(spec)[1] and not spec.startswith("optimal")):
        with contextlib.suppress(NotApplicable):
            load_agent(spec, env.model if env.wrapped is None else env.wrapped, allow_pickle=allow_pickle)
