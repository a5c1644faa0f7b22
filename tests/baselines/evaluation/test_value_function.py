"""The fitted value function against that of the M/M/1 queue, and its drift against simulated steps."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MaxWeight, Priority
from baselines.environments import model_of
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.value_function import Regression, ValueFunction
from crw_gym import Network
from crw_gym.env.engine import Engine


def fitted(policy, slots, **keywords):
    segment = Rollout(policy, policy.env_model, range(10)).run(slots, 1)
    return ValueFunction.fit(policy.env_model, segment.states, segment.controls, **keywords), segment


def test_the_fit_finds_the_known_value_function_of_m_m_1():
    h, _ = fitted(Priority(Network([[-1]], [[1]], [0.4], service_rates=0.6, events="exclusive")), 20_000)
    x = np.arange(12)[:, None]
    assert h.values(x) - h.values(x[:1]) == pytest.approx((x * (x + 1) / (2 * 0.2))[:, 0], rel=0.01)
    assert x[:, 0] + h.ahead(x, x > 0) == pytest.approx(2, rel=0.01)
    assert h.cost == pytest.approx(2, rel=1e-3)


def test_a_regression_goes_on_with_stretches_of_other_lengths_and_strides():
    policy = Priority(Network([[-1]], [[1]], [0.4], service_rates=0.6, events="exclusive"))
    (rollout := Rollout(policy, policy.env_model, range(10))).run(500)
    first, second = rollout.run(3_000, 1), rollout.run(9_000, 9)
    regression = Regression(policy.env_model, first.states, first.controls, 20, averages_only=True)
    regression.add(first.states, first.controls, 3_000)
    regression.add(second.states, second.controls, 9_000)
    by_time = (first.states.mean(axis=1) + 3 * second.states.mean(axis=1)) / 4
    assert regression.sampled_averages() == pytest.approx(np.hstack([by_time, by_time]))
    assert regression.cross_validate()[2] == pytest.approx(2, rel=0.005)  # M/M/1 at load 2/3


@settings(max_examples=15)
@given(plain.networks(max_queues=6), st.sampled_from(plain.LAWS))
def test_the_drift_is_the_mean_change_over_real_steps(network, law):
    model, n = model_of(plain.make(network, law=law)), 4_000
    h, segment = fitted(MaxWeight(model), 200, terms=40)
    engine = Engine(model, n, keep_controls=True)
    engine.restart(slice(None), np.random.default_rng(0).integers(2**62, size=n), segment.states[0, 20])
    x = engine.rows.x.copy()
    engine.load(MaxWeight(model).predict(engine.observe()[0])[0])
    engine.step()
    errors = h.values(engine.rows.x) - h.values(x) - h.ahead(x, engine.rows.u)
    assert abs(errors.mean()) <= 5 * errors.std() / n**0.5 + 1e-6 * (1 + abs(h.values(x[:1])[0]))
