"""Workloads and their gaps against figures worked out by hand, and what the gaps gain."""

import numpy as np
import pytest

from baselines import CMu
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.value_function import Regression, features
from baselines.evaluation.value_function.workloads import gaps, workloads
from crw_gym import Network

LENGTHS = np.random.default_rng(0).geometric(0.2, (500, 3)) * 1.0


def line(arrival_rate, service_rates):
    return Network(np.eye(3, k=-1) - np.eye(3), np.eye(3), [arrival_rate, 0, 0], service_rates=service_rates)


def test_a_workload_is_the_service_time_that_lies_ahead():
    work = workloads(line(0.1, [0.5, 0.25, 0.2]), np.ones((1, 3)))
    assert work == pytest.approx(np.array([[2, 0, 0], [4, 4, 0], [5, 5, 5]]))


def test_a_gap_is_zero_where_two_stations_run_out_of_work_together():
    """In the fluid model the first station is empty after x₁ / 0.4 slots, and the second after (x₁ + x₂) / 0.15."""
    network = line(0.1, [0.5, 0.25, 0.2])
    rows = gaps(network, workloads(network, np.ones((1, 3))), LENGTHS)
    times = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1]]) / np.array([[0.4], [0.15], [0.1]])
    expected = sorted((times[[0, 0, 1]] - times[[1, 2, 2]]) / times.max(), key=lambda row: (LENGTHS @ row).var())
    assert rows == pytest.approx(np.array(expected), abs=1e-5)


def test_an_overloaded_station_has_no_draining_time():
    network = line(0.22, [0.5, 0.25, 0.2])
    rows = gaps(network, workloads(network, np.ones((1, 3))), LENGTHS)
    assert (len(rows), rows[0, 2]) == (1, 0)


def test_gaps_remove_much_of_the_variance_that_is_left_under_a_static_priority(monkeypatch):
    policy = CMu("CRW-Reentrant6-v0")
    (rollout := Rollout(policy, policy.env_model, range(40))).run(20_000)
    segment = rollout.run(150_000, 25)

    def variance():
        regression = Regression(policy.env_model, segment.states, segment.controls, 300, averages_only=True)
        regression.add(segment.states, segment.controls, 150_000)
        return regression.cross_validate()[2][:, 0].var()

    with_gaps = variance()
    monkeypatch.setattr(features, "gaps", lambda network, work, lengths: lengths[:0])
    assert with_gaps < variance() / 2
