"""`steady_state` against exact costs, and its budgets and stopping rule."""

import runpy
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import LogObservation, MaxWeight, Priority, evaluate, load_agent, steady_state
from baselines.evaluation.seeds import Purpose
from baselines.evaluation.steady import StoppingRule
from baselines.evaluation.stepping import Runs
from baselines.evaluation.value_function import regression
from baselines.learning.field.policy import LearnedField
from crw_gym import Network

STUDY = runpy.run_path(str(plain.ROOT / "scripts/benchmark_variance.py"))
TANDEM = "CRW-Tandem-v0"
EXACT = {
    "channels": 4.6450, "bursty": 7.4186, "rush_hour": 4.3445, "steady_service": 3.2, "erratic_service": 6.048,
    "fixed_time": 2.0, "erratic_arrivals": 6.4242, "groups": 6.6, "pool": 11.5025, "impatient": 9.6296,
    "blocking": 2.0421, "shortest_queue": 4.7292, "closed_loop": 1.8683,
}  # fmt: skip


def queue(load, cost_function="linear", **keywords):
    network = Network([[-1]], [[1]], [load], events="exclusive", **keywords)
    return gym.make("CRW-v0", network=network, cost_function=cost_function)


def covers(result, cost, error=0.0):
    """Whether the run is precise and covers the cost, in an interval that is widened because there are many tests."""
    return result.precise and abs(result.mean_cost - cost) <= 1.6 * result.ci95 + error


@pytest.mark.parametrize(
    ("name", "spec", "cost", "error"),
    [
        ("Tandem", "trained-field", 26.895, 0.003),
        ("Tandem", "mu-maxweight", 35.415, 0.003),
        ("CrissCrossBH", "mu-maxweight", 20.258, 0.005),
        ("NModel", "mu-maxweight", 48.551, 0.018),
        ("RybkoStolyar", plain.ROOT / "tests/stored/rybko_stolyar.zip", 10.249, 0.004),
        ("Fig11", "maxweight", 9.5751, 0.0001),
        ("Fig11", "maxweight:ties=random", 9.2849, 0.0001),
    ],
)
def test_precisely_known_costs(name, spec, cost, error):
    env = gym.make(f"CRW-{name}-v0")
    result = steady_state(load_agent(spec, env), env)
    assert covers(result, cost, error)
    assert result.ci95 <= min(0.002 * result.mean_cost, result.plain_ci95)
    assert result.mean_cost == pytest.approx(result.costs.mean())
    assert result.mean_queues @ env.unwrapped.network.costs == pytest.approx(cost, rel=0.01)
    assert name == "Fig11" or (result.plain_ci95 / result.ci95) ** 2 > 500


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_every_feature_of_a_network(name):
    path = plain.ROOT / f"tests/networks/{name}.yaml"
    agent = load_agent("priority" if name in ("blocking", "closed_loop") else "maxweight", path)
    assert covers(steady_state(agent, path), EXACT[name], 0.0001)


@pytest.mark.slow
@pytest.mark.parametrize("case", STUDY["CASES"].values())
def test_intervals_cover_the_exact_cost(case):
    assert STUDY["coverage"](case(), 6)[0] >= 5


@pytest.mark.slow
def test_a_python_function_needs_few_slots():
    result = steady_state(lambda obs: 3, TANDEM)
    assert covers(result, steady_state(Priority(TANDEM), TANDEM, precision=1e-4).mean_cost)
    assert result.slots <= 3_000_000


@pytest.mark.parametrize(("cost", "exact"), [("quadratic", 3.0), (lambda x: -1.0 * (x[0] > 2), -0.125)])
def test_other_costs(cost, exact):
    env = queue(0.5, cost)
    assert covers(steady_state(Priority(env), env), exact)


@pytest.mark.slow
def test_a_cost_of_zero_is_found_but_a_rare_cost_is_not_taken_for_it():
    free, rare = queue(0.5, costs=0), queue(0.5, lambda x: 1.0 * (x[0] >= 17))
    assert covers(StoppingRule(max_slots=10**7).run(Priority(free), free), 0)
    assert StoppingRule().run(Priority(rare), rare).mean_cost == pytest.approx(0.5**17, rel=0.5)


def test_a_wrapped_environment_gets_control_variates():
    result = steady_state(lambda obs: int(obs[0] > 0.5), LogObservation(queue(0.5)))
    assert covers(result, 1)
    assert (len(result.costs), result.plain_ci95 > 5 * result.ci95) == (40, True)


@pytest.mark.slow
def test_episodes_that_a_wrapper_ends_get_no_control_variates():
    env = gym.wrappers.TimeLimit(queue(0.5), 3)
    result = steady_state(lambda obs: 0, env, precision=0.02)
    assert result.precise
    assert result.mean_cost == pytest.approx((1 + 2 + 3) / 3 / 3, rel=0.02)
    assert result.mean_cost == result.plain_cost


def test_a_deterministic_network():
    env = gym.make("CRW-v0", network=Network([[-1, 0], [1, -1]], np.eye(2), [1, 0]))
    assert covers(steady_state(MaxWeight(env), env), evaluate(MaxWeight(env), env, warmup=100).mean_cost)


def test_losses_and_deadlock_are_reported():
    env = queue(1.0, capacity=3)
    for result in steady_state(Priority(env), env), evaluate(Priority(env), env):
        assert (result.loss_rate, result.throughput) == pytest.approx((0.5 / 4, 0.5 * 3 / 4), rel=0.02)
        assert (result.deadlocked, "lost per slot" in str(result)) == (False, True)
    ring = Network([[-1, 1], [1, -1]], np.eye(2), [0.1, 0], capacity=2)
    for result in steady_state(Priority(ring), ring), evaluate(Priority(ring), ring):
        assert (result.deadlocked, result.diverging, "deadlocked" in str(result)) == (True, False, True)


def test_the_figures_depend_on_neither_threads_nor_the_way_of_running(monkeypatch):
    env, results = gym.make("CRW-CrissCrossBM-v0"), []
    for threads in "1", "3":
        monkeypatch.setenv("CRW_GYM_THREADS", threads)
        results.append(steady_state(MaxWeight(env), env))
    assert results[0].costs.tolist() == results[1].costs.tolist()
    assert covers(steady_state(SimpleNamespace(predict=MaxWeight(env).predict), env), results[0].mean_cost, 0.005)


@pytest.fixture
def lengths(monkeypatch):
    """The lengths of the rounds that have begun."""
    begun, record = [], Runs.record

    def noting(runs, slots, *others):
        begun.append(slots)
        return record(runs, slots, *others)

    monkeypatch.setattr(Runs, "record", noting)
    return begun


def test_a_nearly_precise_estimate_is_extended_by_short_rounds(lengths):
    env = "CRW-Downlink2-v0"
    first = steady_state(MaxWeight(env), env, precision=0.01)
    before = len(lengths)
    result = steady_state(MaxWeight(env), env, precision=first.ci95 / first.mean_cost / 1.05)
    extensions = lengths[2 * before :]
    assert covers(result, EXACT["channels"])
    assert 0 < max(extensions) <= first.plan.slots / 2
    assert result.plan.slots == first.plan.slots + sum(extensions)


@pytest.mark.parametrize("gives_up", [False, True])
def test_an_extension_counts_as_settled_unless_it_shows_a_trend(lengths, gives_up):
    def predict(obs, **_):
        in_extension = lengths[-1] < max(lengths)
        return np.zeros(len(obs), int) if gives_up and in_extension else policy.predict(obs)[0], None

    policy = MaxWeight(env := "CRW-Downlink2-v0")
    result = StoppingRule(precision=1e-9, max_slots=1_250_000).run(SimpleNamespace(predict=predict), env)
    assert lengths[-1] < max(lengths)  # the budget left room only for an extension
    assert result.settled != gives_up


@pytest.mark.parametrize("slots", [1, 5_000, 300_000, 2_000_000])
def test_a_spent_budget_is_named(slots):
    result = StoppingRule(precision=1e-9, max_slots=slots).run(MaxWeight(TANDEM), TANDEM)
    assert (result.precise, result.slots <= max(slots, 40)) == (False, True)
    assert ("less precise than asked" if result.settled else "not settled") in str(result)


def test_minutes_end_a_run():
    assert StoppingRule(precision=1e-9, minutes=1e-9).run(MaxWeight(TANDEM), TANDEM).slots <= 2_000


def test_a_fit_to_a_run_that_has_not_settled_stays_within_the_plain_interval():
    """The first server rests so often that the tandem is barely stable, and these runs are far too short for it."""
    field = {"bias": [6, 0.5], "near": np.zeros((2, 2)), "far": [[0, 0], [0, 1]], "radius": 1e4}
    for seed in range(8):
        result = StoppingRule(1e-3, None, seed, 8, 100_000, Purpose.VALIDATION).run(LearnedField(TANDEM, field), TANDEM)
        assert not result.settled
        assert abs(result.mean_cost - result.plain_cost) <= result.plain_ci95


def test_a_fit_gives_way_to_the_deadline(monkeypatch):
    monkeypatch.setattr(regression, "time", SimpleNamespace(monotonic=lambda: 1e18))
    result = StoppingRule(precision=0.05, minutes=10).run(Priority(queue(0.5)), queue(0.5))
    assert covers(result, 1)
    assert result.mean_cost == result.plain_cost


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"precision": 0}, "precision.*0"), ({"minutes": -1}, "minutes.*-1"), ({"seed": 0.5}, "0.5")],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        steady_state(MaxWeight(TANDEM), TANDEM, **keywords)
