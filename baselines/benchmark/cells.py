"""One cell of the benchmark, which is one agent on one network: how it is run, saved and reused.

A saved cell is filed under `Cell.key`. For a built-in agent the key determines the result. A user's agent may have
changed under the same name, so it is made again and its fingerprint is compared with the saved one.
"""

import contextlib
import functools
import inspect
import random
import sys
import traceback
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from baselines.agents.loading import kind_of, load_agent
from baselines.agents.tracks import Label, label_of
from baselines.agents.tuned import simplest_name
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
    """The result of a cell, with what is needed to decide later whether it is still valid."""

    record: Record
    fingerprint: str | None  # of the agent and its wrappers; None if the result must never be reused
    sources: dict[str, str | None]  # from the path of each of the user's modules to its hash
    reused: bool = False


class Prepared(NamedTuple):
    """A cell's agent and environment, ready to run, with the `fingerprint` and `sources` for its `Outcome`."""

    agent: Agent
    env: EnvLike  # the model alone, where the wrappers have become part of the agent
    fingerprint: str | None
    sources: dict[str, str | None]
    label: Label  # taken before an SB3 model is parted from the environment that it was trained on

    def measure(self, plan: CellPlan) -> Record:
        """Simulate the agent, and return its record with its label."""
        return {**plan.measure(self.agent, self.env), **self.label}


@dataclass(frozen=True, eq=False)
class Cell:
    """One agent on one network, and the plan by which it is measured."""

    env: EnvLike  # a model, or an environment with the user's wrappers
    agent: str | Agent  # a spec, a factory or an agent
    plan: CellPlan
    allow_pickle: bool = False
    title: str = ""  # tells apart the cells whose agents are objects and not specs

    @functools.cached_property
    def kind(self) -> str:
        """The spec's kind ("built-in", "file" or "factory"), or "live" for a Python object."""
        return kind_of(self.agent) if isinstance(self.agent, str) else "live"

    @property
    def has_plain_env(self) -> bool:
        """Whether the environment has neither wrappers nor a cost function of the user's."""
        return isinstance(self.env, Model) and not callable(self.env.cost_function)

    @property
    def is_built_in(self) -> bool:
        """Whether none of the user's code or data takes part, so that the key determines the result."""
        return self.kind == "built-in" and self.has_plain_env

    @property
    def is_portable(self) -> bool:
        """Whether another process on this machine can make the agent and the environment from their descriptions."""
        return self.has_plain_env and self.kind != "live" and self._package != "__main__"

    @property
    def _package(self) -> str:
        """The top-level package of a `module:factory` spec, which counts as the user's code even if installed."""
        return Path(str(self.agent).rpartition(":")[0]).name.partition(".")[0] if self.kind == "factory" else ""

    @functools.cached_property
    def key(self) -> str:
        """A digest of the release, the network, the agent's name and the plan. It names the cell's file."""
        model = model_of(self.env)
        names = [model.network.queue_names, model.network.activity_names]  # an agent may go by them
        agent: object = self.agent if self.is_portable else [self.title, isinstance(self.env, Model)]
        is_classic = self.is_built_in and not str(self.agent).startswith("trained-")
        if is_classic:
            agent = simplest_name(str(agent), model.network)  # so that one policy is not simulated twice
        elif self.is_built_in:
            agent = [agent, model.catalogue_id]  # the id decides which shipped policy is loaded
        code = release("none" if is_classic else "*")  # new shipped weights do not affect a classic rule
        return digest([code, problem_key(model), model.encoding, names, agent, asdict(self.plan)])

    def run(self, saved: Outcome | None = None, prepared: Prepared | None = None) -> Outcome:
        """Measure the cell, or return `saved` if the agent is unchanged. An exception becomes a failed outcome.

        The agent is made here, unless the caller has `prepared` it.
        """
        try:
            prepared = prepared or self.prepare()
            return reusable(saved, prepared) or self.play(prepared)
        except (Exception, SystemExit) as error:
            return failure(error)

    def prepare(self) -> Prepared:
        """Make the agent, and take the fingerprint of everything that can affect its result."""
        if self.is_built_in:
            agent = load_agent(str(self.agent), self.env)
            return Prepared(agent, self.env, self.key, {}, label_of(agent))
        with self._isolated():
            setting = setting_for(agent := self._make_agent(), self.env)
        label, env = label_of(agent, self.env), self.env
        if setting.stack is None:
            agent, env = without_training_state(setting.agent), setting.model
        # The layers are listed because `VecNormalize` leaves the environment underneath it out of its own state.
        played = (without_training_state(setting.agent), layers_of(env), setting.statistics)
        return Prepared(agent, env, fingerprint(played, self._package), user_sources(self._package), label)

    def _make_agent(self) -> Agent:
        env = self.env
        if isinstance(env, Model) and (self.kind == "factory" or is_factory(self.agent)):
            (env := env_of(env)).action_space.seed(self.plan.seed)
        if isinstance(self.agent, str):
            return load_agent(self.agent, env, allow_pickle=self.allow_pickle)
        if callable(self.agent) and is_factory(self.agent):
            return self.agent(env)
        _check_fit(self.agent, env)
        return self.agent

    def play(self, prepared: Prepared) -> Outcome:
        """Simulate the agent. If it reads files or calls other programs meanwhile, the result is not reusable."""
        if self.is_built_in:
            return Outcome(prepared.measure(self.plan), prepared.fingerprint, {})
        with self._isolated(), watching() as outside:
            record = prepared.measure(self.plan)
        return Outcome(record, None if outside else prepared.fingerprint, user_sources() | prepared.sources)

    @contextlib.contextmanager
    def _isolated(self) -> Iterator[None]:
        """Seed the global random generators while the user's code runs, and restore them afterwards.

        An agent that draws from them is then repeatable. What it prints goes to standard error.
        """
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
        """Write a new outcome to the folder, if it can be reused."""
        if outcome.fingerprint and not outcome.reused:
            content = {"record": outcome.record, "fingerprint": outcome.fingerprint, "sources": outcome.sources}
            write_atomically(folder / f"{self.key}.json", to_json({"format": FORMAT, "outcome": content}))

    def load(self, folder: Path) -> Outcome | None:
        """Return the saved outcome, or None if it is missing or damaged, or one of the user's modules has changed."""
        with contextlib.suppress(AttributeError, KeyError, TypeError):
            saved = Outcome(**read_json(folder / f"{self.key}.json")["outcome"], reused=True)
            if saved.record["status"] == "ok" and all(file_hash(p) == known for p, known in saved.sources.items()):
                return saved
        return None


Finished = Generator[tuple[Cell, Outcome], None, None]  # cells with their outcomes, in the order in which they finish


def reusable(saved: Outcome | None, prepared: Prepared) -> Outcome | None:
    """Return `saved` if it was measured with the same agent, and otherwise None."""
    if saved and prepared.fingerprint and prepared.fingerprint == saved.fingerprint:
        return saved._replace(record={**saved.record, **prepared.label})  # the fingerprint does not cover the label
    return None


def is_factory(agent: object) -> bool:
    """Whether this makes an agent from an environment: a class, or a function whose first parameter is `env`."""
    if isinstance(agent, type):
        return True
    if callable(agent) and not hasattr(agent, "predict"):
        with contextlib.suppress(TypeError, ValueError):
            return next(iter(inspect.signature(agent).parameters), None) == "env"
    return False


def _check_fit(agent: Agent, env: EnvLike) -> None:
    """Raise `NotApplicable` if an agent object was made for another of the benchmark's networks."""
    model, own = model_of(env), getattr(agent, "env_model", None)
    if isinstance(own, Model) and own.network.structure != model.network.structure:
        raise NotApplicable(f"It was made for another network, {own.network}.")
    sees, plays = getattr(agent, "observation_space", None), getattr(agent, "action_space", None)
    if isinstance(env, Model) and isinstance(sees, gym.Space) and isinstance(plays, gym.Space) and not is_sb3(agent):
        observations, actions = model.observation_space(), model.action_space()
        if sees.shape != observations.shape or plays != actions:
            raise NotApplicable(f"It plays {plays} on {sees}, but this network has {actions} on {observations}.")


def failure(error: BaseException) -> Outcome:
    """The outcome of a cell that raised `error`. It has no fingerprint, so the next run tries the cell again."""
    if isinstance(error, NotApplicable):
        return Outcome({"status": "not applicable", "note": str(error)}, None, {})
    frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename) and f.filename[0] != "<"]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return Outcome({"status": "failed", "note": f"{type(error).__name__}: {str(error)[:500]}{where}"}, None, {})
