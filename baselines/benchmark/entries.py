"""Who plays where: from all the ways to give networks and agents to named lists of them."""

import contextlib
import os
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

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
    name: str
    model: Model
    wrapped: EnvLike | None = None  # the user's environment, if it has wrappers of theirs
    suits_baselines: bool = True  # whether those leave the queue lengths readable, and the actions as they are

    def env_for(self, player: "NamedAgent") -> EnvLike:
        """The user's agents play through the wrappers. So do the baselines that they named, where these can."""
        is_baseline = isinstance(player.agent, str) and kind_of(player.agent) == "built-in"
        if self.wrapped is None or not player.invited or (is_baseline and not self.suits_baselines):
            return self.model
        return self.wrapped


class NamedAgent(NamedTuple):
    entry: str
    name: str
    agent: str | Agent | None  # None if the entry has no agent for this network
    invited: bool = True  # false for a baseline that joined by itself


def named_envs(envs: Envs) -> list[NamedEnv]:
    if isinstance(envs, Mapping):
        named = [(str(name), env) for name, env in envs.items()]
    else:
        named = [("", env) for env in (envs if isinstance(envs, Iterable) and not isinstance(envs, str) else [envs])]
    if not named:
        raise ValueError("envs is empty. Give at least one id, network file, Network or environment.")
    venues: list[NamedEnv] = []
    for name, env in named:
        model = model_of(env)
        name = _unique(name or _env_name(env), [v.name for v in venues if _same_load(v.model, model)])
        is_wrapped = has_own_wrappers(env := with_registered_wrappers(env))
        venues.append(NamedEnv(name, model, env, suits_baselines(env)) if is_wrapped else NamedEnv(name, model))
    return venues


def _same_load(one: Model, other: Model) -> bool:
    """Results are told apart by name and load, and have no load if it is not finite."""
    return one.load == other.load or not (one.load < float("inf") or other.load < float("inf"))


def _env_name(env: EnvLike) -> str:
    if isinstance(env, str | os.PathLike):
        return os.fspath(env)
    env_id = getattr(getattr(getattr(env, "unwrapped", None), "spec", None), "id", None)
    return env_id if env_id in CATALOGUE else "network"


def entries_of(agents: Entry) -> dict[str, Entry]:
    """By name. In a list, a mapping names its agents and a list holds the seeds of one."""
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
    listed = isinstance(agents, Iterable) and not isinstance(agents, str | bytes | Mapping)
    return listed and not callable(agents) and not hasattr(agents, "predict")


def _agent_name(agent: Any) -> str:
    if isinstance(agent, list | tuple) and agent:
        return _agent_name(agent[0])
    if isinstance(agent, str | os.PathLike):
        return os.fspath(agent)
    agent = getattr(agent, "func", agent)
    return str(getattr(agent, "__name__", type(agent).__name__)).strip("<>")


def _unique(name: str, taken: Container[str]) -> str:
    return next(text for k in range(1, 2**62) if (text := name if k == 1 else f"{name} ({k})") not in taken)


def assign_agents(
    entries: Mapping[str, Entry], venues: Sequence[NamedEnv], allow_pickle: bool
) -> list[list[NamedAgent]]:
    """The players on each network. The user's join all baselines, unless some are named. Mistakes are refused."""
    names = [venue.name for venue in venues]
    rows = [[p for name, entry in entries.items() for p in _players(name, entry, venue, names)] for venue in names]
    specs: set[str] = set()
    for venue, row in zip(venues, rows, strict=True):
        for spec in (p.agent for p in row if isinstance(p.agent, str) and p.agent not in specs):
            _check_spec(spec, venue, allow_pickle)
            specs.add(spec)
    for venue in (venue for venue in venues if venue.wrapped is not None and not entries):
        raise ValueError(f"The baselines cannot play through the wrappers of {venue.wrapped}. Pass it without them.")
    if any(kind_of(spec) == "built-in" for spec in specs):
        return rows
    for name in entries.keys() & set(BASELINES):
        raise ValueError(f"{name!r} is the name of a baseline. Give your agent another.")
    return [[NamedAgent(name, name, name, invited=False) for name in BASELINES] + row for row in rows]


def _players(name: str, entry: Entry, venue: str, venues: Sequence[str]) -> list[NamedAgent]:
    seeds = _seeds(name, entry, venue, venues)
    if len(seeds) == 1:
        return [NamedAgent(name, name, seeds[0])]
    by_spec = all(isinstance(seed, str) for seed in seeds) and len(set(seeds)) == len(seeds)
    return [NamedAgent(name, f"{name}: {seed}" if by_spec else f"{name} #{k}", seed) for k, seed in enumerate(seeds, 1)]


def _seeds(name: str, entry: Entry | None, venue: str, venues: Sequence[str]) -> list[str | Agent | None]:
    if isinstance(entry, Mapping):
        for key in entry.keys() - set(venues):
            raise ValueError(f"In the agents of {name!r}: {checks.unknown('network', key, venues)}")
        return _seeds(name, entry[venue], venue, venues) if venue in entry else [None]
    if isinstance(entry, str | os.PathLike):
        return [os.fspath(entry)]
    if isinstance(entry, list | tuple) and entry:
        return [seed for member in entry for seed in _seeds(name, member, venue, venues)]
    if callable(entry) or hasattr(entry, "predict"):
        return [entry]
    raise ValueError(
        f"The agent {name!r} is {checks.show(entry)}. Give a spec, a function, an object with `predict`, or a list "
        "of those for several training seeds."
    )


def _check_spec(spec: str, venue: NamedEnv, allow_pickle: bool) -> None:
    kind = kind_of(spec)
    if kind == "factory":
        try:
            find_factory(spec)
        except NoFactory:
            raise
        except (Exception, SystemExit):  # an error within the module spoils only that agent's cells
            return
    elif kind == "file" or (parse_built_in(spec)[1] and not spec.startswith("optimal")):
        with contextlib.suppress(NotApplicable):
            load_agent(spec, venue.model if venue.wrapped is None else venue.wrapped, allow_pickle=allow_pickle)
