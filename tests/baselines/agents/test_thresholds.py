import gymnasium as gym
import numpy as np
import plain
import plain_extended
import pytest
from hypothesis import given, settings

from baselines import CMu, Priority, evaluate, load_agent, solve, steady_state
from baselines.agents.thresholds import search
from baselines.agents.thresholds.moves import Moves
from baselines.agents.thresholds.shipped import shipped_rule
from baselines.agents.thresholds.starts import classic_rules, starting_rules
from baselines.environments import model_for, model_of
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.policy.threshold import ThresholdPolicy
from crw_gym.network.catalogue import criss_cross, n_model, tandem


def observations_of(env, count=200):
    observations, agent = [env.reset(seed=0)[0]], load_agent("random", env)
    for _ in range(count):
        observations.append(env.step(agent.predict(observations[-1])[0])[0])
    return np.array(observations)


@pytest.mark.parametrize("env_id", plain.EACH_ID)
def test_the_search_starts_from_priority_and_cmu_exactly(env_id):
    env = gym.make(env_id)
    rules, observations = classic_rules(model_of(env)), observations_of(env)
    for rule, classic in [(rules[0], Priority), (rules[-1], CMu)]:
        assert np.array_equal(ThresholdPolicy(env, rule).control(observations), classic(env).control(observations))


@pytest.mark.slow
@settings(max_examples=25)
@given(plain_extended.networks())
def test_every_rule_that_the_search_can_reach_is_admissible(network):
    env, random = plain.make(network, actions="scores"), np.random.default_rng(0)
    model, observations, m = model_of(env), observations_of(env, 30), network.num_queues
    rule, moves = starting_rules(model)[-1], Moves(model, random)
    for _ in range(4):
        for move in moves.draw(rule, observations[:, :m], 3).values():
            rule = move(rule)
        agent = ThresholdPolicy(env, rule)
        assert str(agent).endswith(".")
        for x, u in zip(observations, agent.control(observations), strict=True):
            assert plain_extended.admissible(network, x[:m], u)


def test_the_search_finds_the_threshold_of_a_tandem_on_tuning_seeds_and_any_number_of_threads(monkeypatch):
    network, seeds, rollout = tandem().replace(arrival_rates=[7, 0], costs=[1, 5]), [], search.Rollout
    monkeypatch.setattr(search, "Rollout", lambda *given: seeds.extend(given[2]) or rollout(*given))
    agent = load_agent("threshold-tuned", network)
    assert "Do not start 'u1' while 'Q2' has" in str(agent)
    assert evaluate(agent, network, slots=100_000).mean_cost < 0.95 * (7 / 4 + 5 * 7 / 3)  # if no server ever idles
    assert set(seeds) <= {derive_seeds(k, 1, Purpose.TUNING)[0] for k in range(len(seeds))}
    monkeypatch.setenv("CRW_GYM_THREADS", "2")
    assert load_agent("threshold-tuned", network).thresholds == agent.thresholds


@pytest.mark.slow
def test_the_search_finds_a_base_stock_level_and_nothing_else():
    agent = load_agent("threshold-tuned", path := plain.ROOT / "tests/networks/make_to_stock.yaml")
    assert "Do not start 'make' while 'stock' has" in str(agent)
    assert len(agent.thresholds.clauses) == 1
    assert steady_state(agent, path).mean_cost < 1.03 * 5.9704  # the optimum


def test_every_id_has_a_shipped_rule():
    assert [env_id for env_id in plain.IDS if shipped_rule(model_for(env_id)) is None] == []


def test_a_shipped_rule_is_only_for_its_own_problem():
    assert shipped_rule(model_for("CRW-Tandem-v0", actions="scores")) == shipped_rule(model_of(tandem())) is not None
    changes = [{"load": 0.8}, {"costs": [1, 2]}, {"law": "reflected"}, {"cost_function": "quadratic"}]
    for keywords in [*changes, {"cost_function": lambda x: x @ [1, 3]}]:
        assert shipped_rule(model_for("CRW-Tandem-v0", **keywords)) is None


def test_the_command_shows_the_rule(cli):
    out = cli("evaluate", "CRW-Tandem-v0", "--agent", "threshold-tuned", "--slots", 99)[1]
    assert "Do not start 'u1' while 'Q2' has" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "one_threshold"),
    [
        ("CrissCrossIM", 2.087),
        ("CrissCrossBM", 2.841),
        ("CrissCrossIH", 10.023),
        ("CrissCrossBH", 15.251),
        ("NModel", 47.24),
        ("Tandem", 27.357),
    ],
)
def test_a_shipped_rule_is_no_worse_than_the_known_rule_with_one_threshold(name, one_threshold):
    result = steady_state(load_agent("threshold-tuned", f"CRW-{name}-v0"), f"CRW-{name}-v0")
    assert result.mean_cost - result.ci95 < one_threshold


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        tandem().replace(arrival_rates=[8, 0], service_rates=[10, 12], costs=[1, 4]),
        n_model().replace(arrival_rates=[1.15, 0.35], costs=[4, 1]),
        criss_cross(0.6, 1).replace(arrival_rates=[0.8, 0, 0.6], service_rates=[2, 1, 1.6]),
    ],
)
def test_at_other_rates_the_rule_is_within_three_percent_of_the_optimum(network):
    assert steady_state(load_agent("threshold-tuned", network), network).mean_cost < 1.03 * solve(network).cost
