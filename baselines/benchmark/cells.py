"""One cell of the benchmark: how it is run, and when a saved one may be used again."""

import contextlib
import functools
import os
import random
import sys
import traceback
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from baselines.agents.loading import kind_of, load_agent, policy_path
from baselines.benchmark.protocol import CellPlan
from baselines.benchmark.provenance import file_hash, is_users, noting_reads, release, user_files
from baselines.environments import problem_key
from baselines.plumbing.files import read_json, to_json, write_atomically
from baselines.policy.base import NotApplicable
from baselines.reports.results import FORMAT, Record, measured
from crw_gym.env.model import Model
from crw_gym.network.description import digest


@dataclass(frozen=True)
class Cell:
    model: Model
    spec: str
    protocol: CellPlan
    allow_pickle: bool = False

    @functools.cached_property
    def key(self) -> str:
        model, is_file = self.model, kind_of(self.spec) == "file"
        agent = [
            self.spec,
            os.getcwd() * (kind_of(self.spec) == "factory"),
            is_file and file_hash(policy_path(self.spec)),
        ]
        names = [model.network.queue_names, model.network.activity_names]  # an agent may go by them
        return digest([release(), problem_key(model), model.encoding, names, agent, asdict(self.protocol)])

    def make_agent(self) -> tuple[Any, dict[str, str | None]]:
        """The agent, and the hash of each of the user's files that went into it."""
        self._seed_globals()
        if kind_of(self.spec) != "factory":
            return load_agent(self.spec, self.model, allow_pickle=self.allow_pickle), {}
        with noting_reads():
            agent = load_agent(self.spec, self.model)
        return agent, user_files(self.spec)

    def _seed_globals(self) -> None:
        """So that an agent which draws from the global generators repeats itself."""
        random.seed(self.protocol.seed)
        np.random.seed(self.protocol.seed % 2**32)

    def run(self, made: tuple[Any, dict[str, str | None]] | None = None) -> Record:
        """Never raises: whatever the agent does wrong becomes this cell's status."""
        try:
            with contextlib.redirect_stdout(sys.stderr):
                agent, files = made or self.make_agent()
                self._seed_globals()
                return measured(*self.protocol.run(agent, self.model), agent) | {"files": files}
        except (Exception, SystemExit) as error:
            return failure(error)

    def save(self, folder: Path, outcome: Record) -> None:
        if outcome["status"] == "ok":  # others are tried again next time
            write_atomically(folder / f"{self.key}.json", to_json({"format": FORMAT, "outcome": outcome}))

    def load(self, folder: Path) -> Record | None:
        with contextlib.suppress(KeyError, TypeError):
            outcome = read_json(folder / f"{self.key}.json")["outcome"]
            if all(file_hash(path) == known for path, known in outcome["files"].items()):
                return outcome
        return None


def failure(error: BaseException) -> Record:
    if isinstance(error, NotApplicable):
        return {"status": "not applicable", "note": str(error)}
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return {"status": "failed", "note": f"{type(error).__name__}: {str(error)[:500]}{where}"}
