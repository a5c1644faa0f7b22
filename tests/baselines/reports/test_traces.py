import itertools
import json

import gymnasium as gym
import numpy as np
import pytest

from baselines import LogObservation, MaxWeight, load_agent, record


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", "CRW-Downlink2-v0"])
def test_a_recording_is_what_stepping_by_hand_gives(env_id):
    env = gym.make(env_id)
    agent, (obs, _) = MaxWeight(env), env.reset(seed=4)
    run = record(agent, env_id, slots=300, seed=4)
    for seen, control, cost in zip(run.observations, run.controls, run.costs, strict=True):
        assert (seen.tolist(), control.tolist()) == (obs.tolist(), agent.control(obs).tolist())
        obs, reward, *_ = env.step(agent.predict(obs)[0])
        assert cost == -reward
    assert "model-based" in run.plot().axes[0].get_title()


def test_a_recording_lies_underneath_the_wrappers():
    logged = record(lambda obs: 3 if obs[1] < 1 else 2, LogObservation(gym.make("CRW-Tandem-v0")), slots=200)
    bare = record(lambda obs: 3 if obs[1] < 2 else 2, "CRW-Tandem-v0", slots=200)
    np.testing.assert_equal(vars(logged), vars(bare))
    with pytest.raises(ValueError, match="slots must be at most"):
        record(lambda obs: 0, "CRW-Tandem-v0", slots=10**9)


def test_the_command_draws_agents_side_by_side(cli, tmp_path):
    arguments = ["CRW-Reentrant9-v0", "--agent", "cmu", "--agent", "priority", "--slots", "700"]
    assert cli("trace", *arguments, "--out", tmp_path / "trace.svg")[0] == 0
    assert all(f"{name}, model-" in (tmp_path / "trace.svg").read_text() for name in ("cmu", "priority"))


def test_the_benchmark_takes_a_suite(cli, tmp_path):
    short = ["--agent", "mu-maxweight", "--slots", "50", "--replications", "2", "--out", tmp_path]
    status, out, _ = cli("benchmark", "--suite", "starter", *short)
    assert (status, out.count("CRW-LoadBalancer-v0 at load"), "CRW-Tandem-v0" in out) == (0, 1, False)
    assert "--load" in cli("benchmark", "--suite", "starter", "--load", "0.5", *short)[2]


def test_an_agents_path_may_name_the_network(cli, tmp_path):
    ids = ["CRW-Tandem-v0", "CRW-Fig11-v0"]
    for env_id, seed in itertools.product(ids, "01"):
        load_agent("trained-field", env_id).save(tmp_path / env_id / seed / "policy.zip")
    entry = ["--entry", "mine", *(tmp_path / "{env}" / seed for seed in "01"), "--agent", "trained-field"]
    out = cli("benchmark", *ids, *entry, "--slots", "50", "--replications", "2", "--out", tmp_path, "--json")[1]
    costs = [record["costs"] for record in json.loads(out)["results"]]
    assert costs == [costs[0]] * 3 + [costs[3]] * 3
