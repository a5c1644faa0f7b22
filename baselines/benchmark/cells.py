"""One cell of the benchmark: how it is run, and when a saved one may be used again."""

import contextlib
import functools
import inspect
import random
import sys
import traceback
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.agents.loading import kind_of, load_agent
from baselines.benchmark.fingerprint import fingerprint
from baselines.benchmark.protocol import CellPlan
from baselines.benchmark.provenance import file_hash, is_users, release, user_sources, watching
from baselines.environments import EnvLike, env_of, model_of, problem_key
from baselines.environments.layers import layers_of
from baselines.evaluation.agent import Agent
from baselines.evaluation.setting import setting_for, without_training_state
from baselines.evaluation.wrappers.sb3_inputs import is_sb3
from baselines.infrastructure.files import read_json, to_json
from baselines.infrastructure.parallel import ForkSafeLock
from baselines.policy.base import NotApplicable
from baselines.reports.results import FORMAT, Record
from crw_gym.env.model import Model
from crw_gym.files import write_atomically
from crw_gym.network.description import digest

_globals_in_use = ForkSafeLock()  # a Dask worker may run several cells at once


class Outcome(NamedTuple):
    record: Record
    fingerprint: str | None  # of what played; None if it could not be known again
    sources: dict[str, str | None]  # the hash of each of the user's modules
    reused: bool = False


class Made(NamedTuple):
    agent: Agent
    env: EnvLike  # the model alone, where the wrappers have become part of the agent
    fingerprint: str | None
    sources: dict[str, str | None]


@dataclass(frozen=True, eq=False)
class Cell:
    env: EnvLike  # a model, or an environment with the user's wrappers
    agent: str | Agent  # a spec, a factory or an agent
    plan: CellPlan
    allow_pickle: bool = False
    title: str = ""  # tells apart the cells of live objects

    @functools.cached_property
    def kind(self) -> str:
        return kind_of(self.agent) if isinstance(self.agent, str) else "live"

    @property
    def has_plain_env(self) -> bool:
        return isinstance(self.env, Model) and not callable(self.env.cost_function)

    @property
    def is_ours(self) -> bool:
        """Whether none of the user's code or data takes part, so that the key says all."""
        return self.kind == "built-in" and self.has_plain_env

    @property
    def is_portable(self) -> bool:
        """Whether another process on this machine can make all of it from its description."""
        return self.has_plain_env and self.kind != "live" and self._package != "__main__"

    @property
    def _package(self) -> str:
        return Path(str(self.agent).rpartition(":")[0]).name.partition(".")[0] if self.kind == "factory" else ""

    @functools.cached_property
    def key(self) -> str:
        model = model_of(self.env)
        names = [model.network.queue_names, model.network.activity_names]  # an agent may go by them
        who = self.agent if self.is_portable else [self.title, isinstance(self.env, Model)]
        plain = self.is_ours and not str(self.agent).startswith("trained-")  # new weights leave these as they are
        who = who if plain or not self.is_ours else [who, model.catalogue_id]  # which decides on a shipped agent
        return digest(
            [release("none" if plain else "*"), problem_key(model), model.encoding, names, who, asdict(self.plan)]
        )

    def run(self, saved: Outcome | None = None) -> Outcome:
        """Gives `saved` back if the agent turns out to be the same. Whatever the agent does wrong is the status."""
        try:
            made = self.make()
            return reusable(saved, made) or self.play(made)
        except (Exception, SystemExit) as error:
            return failure(error)

    def make(self) -> Made:
        if self.is_ours:
            return Made(load_agent(str(self.agent), self.env), self.env, self.key, {})
        with self._as_guest():
            setting = setting_for(agent := self._make_agent(), self.env)
        agent, env = (
            (without_training_state(setting.agent), setting.model) if setting.stack is None else (agent, self.env)
        )
        # The layers are listed because `VecNormalize` leaves the environment underneath it out of its own state.
        played = (without_training_state(setting.agent), layers_of(env), setting.statistics)
        return Made(agent, env, fingerprint(played, self._package), user_sources(self._package))

    def _make_agent(self) -> Agent:
        env: Any = self.env
        if isinstance(env, Model) and (self.kind == "factory" or is_factory(self.agent)):
            (env := env_of(env)).action_space.seed(self.plan.seed)
        if isinstance(self.agent, str):
            return load_agent(self.agent, env, allow_pickle=self.allow_pickle)
        if callable(self.agent) and is_factory(self.agent):
            return self.agent(env)
        _check_fit(self.agent, env)
        return self.agent

    def play(self, made: Made) -> Outcome:
        if self.is_ours:
            return Outcome(self.plan.measure(made.agent, made.env), made.fingerprint, {})
        with self._as_guest(), watching() as outside:
            record = self.plan.measure(made.agent, made.env)
        return Outcome(record, None if outside else made.fingerprint, user_sources() | made.sources)

    @contextlib.contextmanager
    def _as_guest(self) -> Iterator[None]:
        """An agent that draws from the global generators repeats itself, and leaves them as they were."""
        with _globals_in_use, contextlib.redirect_stdout(sys.stderr), contextlib.ExitStack() as restore:
            restore.callback(random.setstate, random.getstate())
            restore.callback(np.random.set_state, np.random.get_state())
            random.seed(self.plan.seed)
            np.random.seed(self.plan.seed % 2**32)
            if torch := sys.modules.get("torch"):
                restore.callback(torch.set_rng_state, torch.get_rng_state())
                torch.default_generator.manual_seed(self.plan.seed % 2**32)
            yield

    def save(self, folder: Path, outcome: Outcome) -> None:
        if outcome.fingerprint and not outcome.reused:
            content = {"record": outcome.record, "fingerprint": outcome.fingerprint, "sources": outcome.sources}
            write_atomically(folder / f"{self.key}.json", to_json({"format": FORMAT, "outcome": content}))

    def load(self, folder: Path) -> Outcome | None:
        """The saved outcome, unless one of the user's modules has changed since."""
        with contextlib.suppress(AttributeError, KeyError, TypeError):
            saved = Outcome(**read_json(folder / f"{self.key}.json")["outcome"], reused=True)
            if saved.record["status"] == "ok" and all(file_hash(p) == known for p, known in saved.sources.items()):
                return saved
        return None


def reusable(saved: Outcome | None, made: Made) -> Outcome | None:
    return saved if saved and made.fingerprint and made.fingerprint == saved.fingerprint else None


def is_factory(agent: object) -> bool:
    """Whether it makes an agent from an environment: a class, or a function whose first parameter is `env`."""
    if isinstance(agent, type):
        return True
    if callable(agent) and not hasattr(agent, "predict"):
        with contextlib.suppress(TypeError, ValueError):
            return next(iter(inspect.signature(agent).parameters), None) == "env"
    return False


def _check_fit(agent: Agent, env: EnvLike) -> None:
    """A live agent was made for one network, and the board may hold others."""
    model, own = model_of(env), getattr(agent, "env_model", None)
    if isinstance(own, Model) and own.network.structure != model.network.structure:
        raise NotApplicable(f"It was made for another network, {own.network}.")
    sees, plays = getattr(agent, "observation_space", None), getattr(agent, "action_space", None)
    if isinstance(env, Model) and isinstance(sees, gym.Space) and isinstance(plays, gym.Space) and not is_sb3(agent):
        observations, actions = model.observation_space(), model.action_space()
        if sees.shape != observations.shape or plays != actions:
            raise NotApplicable(f"It plays {plays} on {sees}, but this network has {actions} on {observations}.")


def failure(error: BaseException) -> Outcome:
    """It has no fingerprint, so the cell is tried again next time."""
    if isinstance(error, NotApplicable):
        return Outcome({"status": "not applicable", "note": str(error)}, None, {})
    frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename) and f.filename[0] != "<"]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return Outcome({"status": "failed", "note": f"{type(error).__name__}: {str(error)[:500]}{where}"}, None, {})
