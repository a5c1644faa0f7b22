"""One short pass through everything that relies on a dependency. CI runs it with the lowest versions.

It keeps to two small networks, as compiling is most of its cost.
"""

import ast
import json
import re
import sys
import tomllib
from importlib import metadata

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from baselines import FieldPolicy, LogObservation, MaxWeight, evaluate, load_agent, solve, steady_state, train
from crw_gym import load_network

FILE = """
events: exclusive
queues:
  first: {arrival_rate: 1}
  second:
activities:
  pass: {from: first, to: second, rate: 2}
  finish: {from: second, to: exit, rate: 4}
"""
JACKSON = 1 / (2 - 1) + 1 / (4 - 1)  # the mean backlog of two M/M/1 queues in tandem, which never idling attains

pytestmark = pytest.mark.slow


@pytest.fixture
def path(tmp_path):
    (tmp_path / "line.yaml").write_text(FILE)
    return tmp_path / "line.yaml"


def test_files_and_the_load(path):
    network = load_network(path)
    assert network.load == pytest.approx(1 / 2)
    network.save(copy := path.with_name("copy.yaml"))
    assert load_network(copy) == network
    path.write_text(FILE.replace("rate: 4", "rate: fast"))
    with pytest.raises(ValueError, match=r"line 8, activities\.finish\.rate.*fast"):
        load_network(path)


def test_the_environment_and_its_picture(path):
    env = gym.make("CRW-v0", network=load_network(path), render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    empty, full = ((env.reset(options={"initial_state": [n, n]}), env.render())[1] for n in (0, 9))
    assert empty.shape == full.shape
    assert not np.array_equal(empty, full)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_environment_equals_gymnasiums(path, mode):
    keywords = {"network": path, "max_episode_steps": 30 if mode == AutoresetMode.DISABLED else 9}
    native = LogObservation(gym.make_vec("CRW-v0", 3, autoreset_mode=mode, **keywords))
    sync = gym.make_vec("CRW-v0", 3, "sync", {"autoreset_mode": mode}, [LogObservation], **keywords)
    native.reset(seed=0), sync.reset(seed=0)
    for actions in np.random.default_rng(0).integers(4, size=(30, 3)):
        np.testing.assert_equal(native.step(actions)[:4], sync.step(actions)[:4])


def test_simulation_and_the_solver_meet_theory(path):
    non_idling = FieldPolicy(path, lambda x: np.array([2.0, 1.0]))
    assert evaluate(non_idling, path, slots=100_000, replications=10).mean_cost == pytest.approx(JACKSON, rel=0.03)
    assert steady_state(non_idling, path, precision=0.01).mean_cost == pytest.approx(JACKSON, rel=0.03)
    assert solve(path).cost == pytest.approx(JACKSON, rel=1e-3)


def test_a_pool_with_impatient_callers_meets_its_chain():
    path = plain.ROOT / "tests/networks/impatient.yaml"
    result = evaluate(MaxWeight(path), path, slots=100_000, replications=10)
    assert result.mean_cost == pytest.approx(9.6296, rel=0.02)  # from its birth-and-death chain


def test_a_field_is_trained_saved_and_loaded(path, tmp_path):
    train(path, "field", steps=1_000_000).save(tmp_path / "field.zip")
    learned, classic = (evaluate(agent, path) for agent in (load_agent(tmp_path / "field.zip", path), MaxWeight(path)))
    assert learned.mean_cost < classic.mean_cost


def test_the_command_with_a_cluster_tables_and_plots(path, tmp_path, cli):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    local = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    arguments = [path, "--agent", "maxweight", "--load", "0.3,0.5", "--slots", 2_000, "--replications", 4]
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        status, table, _ = cli("benchmark", *arguments, "--out", tmp_path, "--scheduler", cluster.scheduler_address)
    assert (status, "maxweight" in table) == (0, True)
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")
    assert {record["status"] for record in json.loads((tmp_path / "results.json").read_bytes())["results"]} == {"ok"}
    assert cli("regions", path, "--out", tmp_path / "regions.png")[0] == 0
    assert (tmp_path / "regions.png").read_bytes().startswith(b"\x89PNG")


def test_what_is_imported_is_declared():
    def canonical(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((plain.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = {*map(canonical, project["dependencies"] + extras["rl"] + extras["cluster"]), "distributed"}
    modules = set()
    for source in [*plain.ROOT.glob("crw_gym/**/*.py"), *plain.ROOT.glob("baselines/**/*.py")]:
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules |= {getattr(node, "module", alias.name).partition(".")[0] for alias in node.names}
    owners = metadata.packages_distributions()
    for module in modules - sys.stdlib_module_names - {"crw_gym", "baselines"}:
        assert declared & {*map(canonical, owners.get(module, [module]))}, module
