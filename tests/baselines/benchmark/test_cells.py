"""A saved cell is used again for the same agent, and for no other."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest

from baselines.benchmark.cells import Cell
from baselines.benchmark.fingerprint import fingerprint
from baselines.benchmark.protocol import CellPlan
from baselines.environments import model_for

PLAN = CellPlan(slots=50, replications=2)
HEADER = """
import functools, os, numpy as np
from pathlib import Path

def newest():
    return int(max(Path("saved").glob("*.txt")).read_text())

def optional():
    return int(Path("new.txt").read_text()) if Path("new.txt").exists() else 3

def constant(action):
    return lambda obs: action
"""
# Each plays action 3 at first, and 0 once `change` has been called.
FACTORIES = {
    "newest": "make = lambda env: constant(newest())",
    "absent": "make = lambda env: constant(optional())",
    "flag": "make = lambda env: constant(0 if os.path.exists('new.txt') else 3)",
    "variable": "make = lambda env: constant(int(os.environ.get('MY_ACTION', 3)))",
    "on_import": "TABLE = np.array([newest()])\nmake = lambda env: lambda obs: TABLE[0]",
    "attribute": "class A:\n def __init__(s, _): s.a = {newest()}\n def __call__(s, _): return max(s.a)\nmake = A",
    "in_play": "make = lambda env: lambda obs: newest()",
    "cached": "once = functools.cache(newest)\nmake = lambda env: (once(), lambda obs: once())[1]",
    "flag_in_play": "make = lambda env: lambda obs: 0 if os.path.exists('new.txt') else 3",
    "variable_in_play": "make = lambda env: lambda obs: int(os.environ.get('MY_ACTION', 3))",
    "helper": "import my_helper\nmake = lambda env: lambda obs: my_helper.action()",
    "late_helper": "def act(obs):\n    import my_helper\n    return my_helper.action()\nmake = lambda env: act",
}
NEVER_REUSED = {"in_play", "cached"}


@pytest.fixture
def home(tmp_path, monkeypatch):
    (home := tmp_path / "my-packages" / "site-packages").joinpath("saved").mkdir(parents=True)
    (home / "saved/1.txt").write_text("3")
    (home / "my_helper.py").write_text("def action(): return 3")
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home)
    yield home
    unload_modules()


def unload_modules():
    for name in ("my_agent", "my_helper"):
        sys.modules.pop(name, None)


def run(agent, folder, env="CRW-Tandem-v0", **keywords):
    """Run or reuse a cell as a new process would, which imports the user's modules afresh."""
    unload_modules()
    cell = Cell(model_for(env, **keywords), agent, PLAN)
    outcome = cell.run(cell.load(folder))
    assert outcome.record["status"] == "ok", outcome.record
    cell.save(folder, outcome)
    return outcome


@pytest.mark.parametrize("kind", FACTORIES)
def test_a_factory_that_makes_another_agent_is_run_again(kind, home, tmp_path, monkeypatch):
    (home / "my_agent.py").write_text(HEADER + FACTORIES[kind])
    first, second = run("my_agent:make", tmp_path), run("my_agent:make", tmp_path)
    assert (second.reused, second.record) == (kind not in NEVER_REUSED, first.record)
    (home / "saved/2.txt").write_text("0")
    (home / "new.txt").write_text("0")
    monkeypatch.setenv("MY_ACTION", "0")
    if "helper" in kind:
        (home / "my_helper.py").write_text("def action(): return 0  # edited")
    third = run("my_agent:make", tmp_path)
    assert not third.reused
    assert third.record["costs"] == run(lambda obs: 0, tmp_path).record["costs"] != first.record["costs"]


def test_a_live_agent_and_a_cost_function_are_known_by_what_they_are(tmp_path):
    table = np.array([3])
    assert [run(lambda obs: table[0], tmp_path).reused for _ in range(2)] == [False, True]
    table[0] = 1
    assert not run(lambda obs: table[0], tmp_path).reused
    # These two differ only beyond any state that a probe would try.
    keys = [
        fingerprint(model_for("CRW-Tandem-v0", cost_function=lambda x, k=k: x.sum() + k * (x[0] > 99))) for k in (1, 2)
    ]
    assert None not in keys
    assert keys[0] != keys[1]


@pytest.mark.parametrize(("env", "shared"), [("CRW-Tandem-v0", True), ("CRW-MakeToStock-v0", False)])
def test_two_names_share_a_cell_only_if_they_give_the_same_record(env, shared):
    plan = CellPlan(slots=2_000, replications=2)
    plain, perturbed = (Cell(model_for(env), name, plan) for name in ("maxweight-tuned", "perturbed-maxweight-tuned"))
    assert (plain.key == perturbed.key) == shared
    assert (plain.run().record == perturbed.run().record) == shared


def test_what_cannot_be_looked_into_has_no_fingerprint(tmp_path):
    with open(tmp_path / "log", "w") as log:
        assert fingerprint(lambda obs: log.write("")) is None


def test_an_agent_that_draws_repeats_itself_and_leaves_the_generators_alone(tmp_path):
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    for agent in (
        lambda obs: random.randrange(2) + np.random.randint(3),
        lambda env: lambda o: env.action_space.sample(),
    ):
        assert run(agent, tmp_path / "a").record == run(agent, tmp_path / "b").record
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2])


@pytest.mark.parametrize("damage", ["", "[]", '{"outcome": 1}', '{"outcome": {"status": "ok", "files": {}}}'])
def test_a_damaged_cell_counts_as_missing(damage, tmp_path):
    cell = Cell(model_for("CRW-Tandem-v0"), "maxweight", PLAN)
    (tmp_path / f"{cell.key}.json").write_text(damage)
    assert cell.load(tmp_path) is None


SCRIPT = """
import dataclasses, enum, numba, numpy as np, gymnasium as gym, crw_gym
from baselines import FieldPolicy, Guarded, MaxWeight
from baselines.benchmark.fingerprint import fingerprint

class Mood(enum.Enum):
    CALM = 1

@dataclasses.dataclass
class Mine:
    names: set
    rng: object = np.random.default_rng(0)

    @property
    def mood(self):
        return Mood.CALM

    def __call__(self, obs):
        return env.action_space.n - 1 if "a" in {"a", "b", "c"} else 0

env = gym.make("CRW-Tandem-v0")
field = FieldPolicy(env, numba.njit(lambda x: x**0.5))
print(*map(fingerprint, [Mine({"x", "y", "z"}), Guarded(field, MaxWeight(env), 9)]))
"""


def test_a_fingerprint_is_the_same_in_every_process():
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | {"PYTHONHASHSEED": seed}, text=True)
        for seed in "12"
    )
    assert first == second
    assert "None" not in first


def test_a_saved_sb3_model_is_known_by_its_weights(sb3, tmp_path):
    for seed in (0, 1):
        sb3.PPO("MlpPolicy", "CRW-Tandem-v0", seed=seed).save(tmp_path / "model.zip")
        cell = Cell(model_for("CRW-Tandem-v0"), str(tmp_path / "model.zip"), PLAN, allow_pickle=True)
        cell.save(tmp_path, outcome := cell.run(cell.load(tmp_path)))
        assert (outcome.reused, cell.run(cell.load(tmp_path)).reused) == (False, True)
