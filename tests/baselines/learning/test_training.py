import io
import json
import subprocess
import sys
import zipfile

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MuMaxWeight, check_field, evaluate, load_agent, steady_state, train
from baselines.environments import model_for
from baselines.evaluation.replications import RunPlan
from baselines.infrastructure.archive import read_archive, write_archive
from baselines.infrastructure.files import DATA
from baselines.learning.field.policy import LearnedField
from baselines.learning.field.search import FieldSearch

STORED = plain.ROOT / "tests/stored"


@pytest.fixture(autouse=True)
def few_validations(monkeypatch):
    """On these small budgets they would take most of the time."""
    monkeypatch.setattr("baselines.learning.training._VALIDATIONS", 3)


def cost(agent, env_id):
    return evaluate(agent, env_id, slots=100_000, warmup=10_000, replications=20).mean_cost


@pytest.mark.slow
def test_a_field_is_learned_saved_and_played_by_a_fresh_process(cli, tmp_path):
    status, out, _ = cli("train", "CRW-Tandem-v0", "--steps", "3e7", "--out", tmp_path)
    header, _ = read_archive(tmp_path / "policy.zip")
    assert (status, header["format"], "mu-maxweight" in out) == (0, 1, True)
    assert header["origin"]["command"].startswith("crw-gym train CRW-Tandem-v0 --steps 3e7")
    assert {path.name for path in tmp_path.iterdir()} == {"policy.zip", "checkpoint.zip", "curve.csv", "curve.png"}
    curve = np.genfromtxt(tmp_path / "curve.csv", delimiter=",", names=True)
    assert curve["cost"].min() < 0.99 * curve["cost"][0]
    agent = load_agent(tmp_path, "CRW-Tandem-v0")
    assert cost(agent, "CRW-Tandem-v0") < 0.8 * cost(MuMaxWeight("CRW-Tandem-v0"), "CRW-Tandem-v0")
    code = "import sys, numpy; from baselines import load_agent; a = load_agent(sys.argv[1], 'CRW-Tandem-v0');"
    code += "print(a.predict(list(numpy.ndindex(20, 20)))[0].tolist(), 'torch' in sys.modules)"
    played = subprocess.check_output([sys.executable, "-c", code, tmp_path / "policy.zip"], text=True)
    assert played == f"{agent.predict(list(np.ndindex(20, 20)))[0].tolist()} False\n"


@pytest.mark.slow
def test_a_budget_in_steps_repeats_exactly(monkeypatch):
    first = train("CRW-CrissCrossBM-v0", "field", steps=2_000_000, seed=3)
    monkeypatch.setenv("CRW_GYM_THREADS", "1")
    np.testing.assert_equal(first.arrays, train("CRW-CrissCrossBM-v0", "field", steps=2_000_000, seed=3).arrays)


def test_training_resumes_where_it_was_interrupted(tmp_path, monkeypatch):
    learn, seen = FieldSearch.learn, []

    def interrupted(self, progress):
        seen.append(progress)
        if len(seen) == 25:
            raise KeyboardInterrupt
        return learn(self, progress)

    monkeypatch.setattr(FieldSearch, "learn", interrupted)
    monkeypatch.setattr("baselines.learning.training._SAVE_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        train("CRW-Tandem-v0", "field", steps=2_000_000, out=tmp_path)
    early = read_archive(tmp_path / "checkpoint.zip")[0]["run"]["curve"]
    train("CRW-Tandem-v0", "field", steps=2_000_000, out=tmp_path)
    run = read_archive(tmp_path / "checkpoint.zip")[0]["run"]
    assert seen[25] == seen[24]
    assert (run["curve"][: len(early)], run["steps"] >= 2_000_000) == (early, True)
    with pytest.raises(ValueError, match="another problem"):
        train("CRW-NModel-v0", "field", steps=1, out=tmp_path)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.floats(1e-3, 1e3), st.floats(1, 1e5))
def test_any_parameters_meet_the_theorem(seed, size, radius):
    bias, near, far = np.split(np.random.default_rng(seed).normal(0, size, (7, 3)), [1, 4])
    verdict = check_field(
        LearnedField("CRW-CrissCrossBM-v0", {"bias": bias[0], "near": near, "far": far, "radius": radius}), 3
    )
    assert (verdict.varies_slowly, verdict.vanishes) == (True, True)


@pytest.mark.parametrize(("name", "actions"), json.loads((STORED / "actions.json").read_text()).items())
def test_policies_saved_in_format_1_still_play_alike(name, actions):
    assert load_agent(STORED / name, "CRW-Tandem-v0").predict(list(np.ndindex(8, 8)))[0].tolist() == actions


def test_a_policy_fits_other_loads_and_encodings_but_no_other_network():
    for name in "field.zip", "neural.zip":
        agents = [
            load_agent(STORED / name, gym.make("CRW-Tandem-v0", load=0.5, actions=a)) for a in ("index", "scores")
        ]
        assert np.array_equal(*(agent.control(list(np.ndindex(8, 8))) for agent in agents))
        with pytest.raises(ValueError, match="does not fit"):
            load_agent(STORED / name, "CRW-NModel-v0")
        with pytest.raises(ValueError, match="does not fit this one: its non-preemptive resources"):
            load_agent(STORED / name, gym.make("CRW-Tandem-v0").unwrapped.network.replace(preemptive=False))


def test_damaged_or_newer_files_are_refused_and_pickles_never_run(tmp_path):
    header, arrays = read_archive(STORED / "field.zip")
    path = tmp_path / "p.zip"

    def refused(words):
        with pytest.raises(ValueError, match=words):
            load_agent(path, "CRW-Tandem-v0")

    path.write_bytes((STORED / "field.zip").read_bytes()[:300])
    refused("damaged")
    write_archive(path, header | {"format": 2}, arrays)
    refused("format 2.*Upgrade")
    write_archive(path, header, arrays | {"near": np.zeros(1)})
    refused("'near'")
    write_archive(path, header, arrays)
    np.save(pickled := io.BytesIO(), np.array([print], object))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("extra.npy", pickled.getvalue())
    refused("not plain numbers")


@pytest.mark.parametrize("name", ["Fig11", "Fig11Weighted", "Tandem", "CrissCrossBM", "CrissCrossBH", "Reentrant6"])
def test_the_shipped_agents_beat_mu_maxweight(name):
    env_id = f"CRW-{name}-v0"
    assert cost(load_agent("trained-field", env_id), env_id) < 0.9 * cost(MuMaxWeight(env_id), env_id)


def test_the_shipped_data_is_small():
    assert sum(path.stat().st_size for path in DATA.rglob("*")) < 2_000_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "optimum"),
    [("networks/channels", 4.1124), ("networks/admission", 3.2322), ("faults/stock", 5.9704)],
)
def test_fields_see_modes_refuse_work_and_make_stock(path, optimum, tmp_path):
    env = gym.make("CRW-v0", network=plain.ROOT / f"tests/{path}.yaml")
    train(env, "field", steps=8_000_000).save(tmp_path / "p.zip")
    result = evaluate(load_agent(tmp_path / "p.zip", env), env, slots=200_000, warmup=1_000, replications=20)
    assert result.mean_cost == pytest.approx(optimum, rel=0.025)


@pytest.mark.slow
def test_policy_iteration_finds_the_optimum_that_the_search_misses():
    """The search alone stays 1% above it, with a few states decided wrongly."""
    agent = train("CRW-MakeToStock-v0", "field", steps=60_000_000)
    assert steady_state(agent, "CRW-MakeToStock-v0").mean_cost == pytest.approx(6.2851, rel=0.003)


def test_a_field_that_is_stuck_at_its_radius_gets_a_narrower_one():
    search = FieldSearch(model_for("CRW-Tandem-v0"), 0, 10**8, None)
    radius = search.space.radius
    arrays = {"bias": [20, 10], "near": np.zeros((2, 2)), "far": np.tile([-28, -14], (2, 1)) / radius, "radius": radius}
    stuck = LearnedField(search.model, arrays)  # both servers rest from five sevenths of the radius on
    left = [
        RunPlan(10_000, 4, 200_000).run(field, search.model, start=[2_000, 0]).mean_queues.sum()
        for field in (stuck, search.finish(stuck))
    ]
    assert left[0] > radius / 2 > 3 * left[1]


def test_a_run_that_ends_diverging_says_so_and_exits_with_1(cli, monkeypatch, tmp_path):
    def idle(self):
        return LearnedField(
            self.model, {"bias": [0, 0], "near": np.zeros((2, 2)), "far": np.zeros((2, 2)), "radius": 1e9}
        )

    monkeypatch.setattr(FieldSearch, "policy", idle)
    status, out, err = cli("train", "CRW-Tandem-v0", "--steps", "2e5", "--out", tmp_path)
    assert (status, "Use the policy" in out, "diverges" in err) == (1, False, True)


@pytest.mark.slow
def test_a_run_that_gets_worse_keeps_its_start_and_warns(monkeypatch):
    monkeypatch.setattr(
        FieldSearch, "policy", lambda self: with_threshold(self.model, 6 if self.state["generation"] else 14)
    )
    with pytest.warns(UserWarning, match="began at a cost of"):
        agent = train("CRW-Tandem-v0", "field", steps=10_000_000)
    assert agent.control([50, 10]).tolist() == [1, 1]


def with_threshold(env, room):
    """On the tandem, feeds the second queue while it holds fewer than that."""
    return LearnedField(env, {"bias": [room, 0.5], "near": np.zeros((2, 2)), "far": [[0, 0], [0, 1]], "radius": 1e4})


@pytest.mark.slow
def test_a_full_disk_does_not_cost_the_policy(monkeypatch, tmp_path):
    def full(path, *_):
        raise OSError(f"Cannot write {path}")

    monkeypatch.setattr("baselines.learning.training.write_archive", full)
    with pytest.warns(UserWarning, match="checkpoint.zip"):
        assert train("CRW-Tandem-v0", "field", steps=2_000_000, out=tmp_path).control([1, 1]).any()


@pytest.mark.parametrize("name", ["trained-field", "trained-ppo"])
def test_a_shipped_agent_is_the_same_at_another_load(name, tmp_path):
    load_agent(name, "CRW-CrissCrossBM-v0").save(tmp_path / "copy.zip")
    heavy, states = gym.make("CRW-CrissCrossBM-v0", load=0.9), np.indices((8, 8, 8)).reshape(3, -1).T
    shipped, copy = (load_agent(spec, heavy).control(states) for spec in (name, tmp_path / "copy.zip"))
    assert (shipped == copy).all()
    assert (shipped != load_agent(name, heavy.unwrapped.network).control(states)).any()  # that of CrissCrossBH
