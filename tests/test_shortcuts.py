"""Every feature of a model is played through every shortcut that claims it, and compared with the general path."""

import inspect

import numpy as np
import plain
import pytest

from baselines import PerturbedMaxWeight
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.rollout.event_skipping import run_events
from baselines.evaluation.rollout.general import run_slots
from crw_gym import Network
from crw_gym.env import shortcuts
from crw_gym.env.shortcuts import (
    EAGER_DECISIONS,
    EVENT_SKIPPING,
    IDLE_EVENTS,
    JOB_STREAMS,
    SHORTCUTS,
    STEP_CACHE,
    TRANSITION_CACHE,
    features_of,
    switched_off,
)

# All cases vary one network of five queues and three stations, so that they share their compiled kernels.
# Packets go from queue 0 to 2 to 4, and from 1 to 3.
B = np.eye(5, k=-2) - np.eye(5)
LINE = {"B": B, "C": np.eye(3)[[0, 1, 1, 2, 0]].T, "arrival_rates": [0.25, 0.2, 0, 0, 0]}
MIX = {0: {0.5: 0.5, 1.5: 0.5}}
CASES = {
    "law=buffered": {},
    "law=reflected": {"law": "reflected"},
    "law=constrained": {"law": "constrained"},
    "events=exclusive": {"events": "exclusive"},
    "arrivals=poisson": {"arrivals": "poisson", "arrival_rates": [0.3, 0, 0, 0, 0]},
    "service_rates": {"service_rates": [0.8, 1, 0.7, 1, 1]},
    "costs": {"costs": [1, 0.3, 2, 1, 5]},
    "routing": {"routing": {3: {1: 0.3, None: 0.7}}},
    "batches": {"batches": {0: {1: 0.5, 3: 0.5}}},
    "supply": {"B": np.maximum(B, [0, -1, -1, -1, -1]), "arrival_rates": 0},
    "modes": {
        "modes": {"sky": {"moves": {"a": {"b": 0.2}, "b": {"a": 0.1}}, "observed": True}},
        "service_rates": [{"sky": {"a": 0.5, "b": 1}}, 1, 1, 1, 1],
    },
    "stages": {"stages": [3, 1, 2, 1, 1]},
    "mix": {"mix": MIX},
    "arrival_stages": {"arrival_stages": [2, 1, 1, 1, 1]},
    "arrival_mix": {"arrival_mix": MIX},
    "arrival_batch": {"arrival_batch": {1: {1: 0.5, 2: 0.5}}},
    "servers": {"servers": [2, 1, 3]},
    "idle": {"idle": [False, True, False]},
    "activity_costs": {"activity_costs": [0.5, 0, 2, 0, -1]},
    "capacity": {"capacity": {0: 2, 1: 1}},
    "capacity, with blocking": {"capacity": [2, 3, 1, None, 2]},
    "abandonment": {"abandonment": [0.2, 0, 0, 0, 0], "capacity": {0: 4}},
    "loss_cost": {"loss_cost": 3, "capacity": {0: 1}},
    "initial": {"initial": [4, 0, 9, 1, 0]},
    "preemptive": {"preemptive": False},
    "waiting_cost": {"waiting_cost": [1, 0, 2, 0, 0]},
    "abandon_to": {"abandonment": [0.2, 0, 0, 0, 0], "capacity": {0: 4}, "abandon_to": {0: 1}},
    "shifts": {"modes": {"sky": {"moves": {"a": {"b": 0.2}, "b": {"a": 0.1}}}}, "servers": {1: {"sky": [0, 2]}}},
}
CLAIMS = [
    pytest.param(shortcut, feature, id=f"{shortcut.name}: {feature}")
    for shortcut in SHORTCUTS
    for feature in sorted(shortcut.supports)
]
# An activity that needs room as well as a packet is never decided eagerly.
CLAIMS += [
    pytest.param(shortcut, "capacity, with blocking", id=f"{shortcut.name}: blocking")
    for shortcut in (IDLE_EVENTS, EVENT_SKIPPING, JOB_STREAMS)
]


def make(feature, exclusive):
    arguments = LINE | {"events": "exclusive" if exclusive else "independent"} | CASES[feature]
    law = arguments.pop("law", "buffered")
    return plain.make(Network(**arguments), law=law)


def shortcuts_taken(rollout):
    """Read from what the rollout has built, and not from the table that is under test."""
    thread = rollout._threads[0]
    workspace = thread.workspace.owners[1]
    if thread.loop is run_slots:
        in_use = [(TRANSITION_CACHE, len(workspace.states)), (IDLE_EVENTS, thread.state.skips_idle_events)]
    else:
        assert thread.loop is run_events
        eager = len(workspace.stations.activity_rows)
        in_use = [(EVENT_SKIPPING, True), (EAGER_DECISIONS, eager), (JOB_STREAMS, workspace.jobs)]
    return [shortcut for shortcut, used in in_use if used]


def play(feature, shortcut, allowed):
    """The results of the feature's case, with no shortcuts but the allowed ones."""
    with switched_off(*(other for other in SHORTCUTS if other not in allowed)):
        env = make(feature, exclusive=bool(shortcut.requires))
        assert feature.partition(",")[0] in features_of(env.unwrapped.model)
        if shortcut is STEP_CACHE:
            assert bool(env.unwrapped.engine._replay) == bool(allowed)
            env.reset(seed=0)
            steps = map(env.step, np.random.default_rng(0).integers(env.action_space.n, size=1_000))
            return [[*obs, reward, *info["action_mask"]] for obs, reward, _, _, info in steps]
        rollout = Rollout(PerturbedMaxWeight(env), env.unwrapped.model, range(20), by_job=True)
    assert shortcuts_taken(rollout) == allowed
    if shortcut is JOB_STREAMS:
        segment = rollout.run(25_000)
        return np.column_stack([segment.cost, segment.areas, segment.counts[:, :2]])
    return [np.asarray(part).tolist() for every in (0, 50) for part in rollout.run(500, every)]


@pytest.mark.parametrize(("shortcut", "feature"), CLAIMS)
def test_a_shortcut_agrees_with_the_general_path(shortcut, feature):
    allowed = [EVENT_SKIPPING, shortcut] if shortcut in (EAGER_DECISIONS, JOB_STREAMS) else [shortcut]
    fast, general = play(feature, shortcut, allowed), play(feature, shortcut, [])
    if shortcut is JOB_STREAMS:  # they keep the distribution, but not the trajectory
        standard_errors = (fast - general).std(axis=0, ddof=1) / np.sqrt(len(fast))
        assert (abs((fast - general).mean(axis=0)) <= 5 * standard_errors).all()
        assert standard_errors[0] < 0.02 * abs(general[:, 0].mean())
    else:
        assert fast == general


def test_every_feature_has_a_case():
    parameters = inspect.signature(Network).parameters.values()
    optional = {p.name for p in parameters if p.default is not p.empty and not p.name.endswith("_names")}
    assert optional <= {feature.partition("=")[0] for feature in CASES}


def test_a_new_argument_of_a_network_takes_the_general_path(monkeypatch):
    class WithSetups(Network):
        def __init__(self, *, setups=None): ...

    monkeypatch.setattr(shortcuts, "Network", WithSetups)
    monkeypatch.setattr(Network, "setups", np.array([0, 2]), raising=False)
    model = make("law=buffered", exclusive=False).unwrapped.model
    assert features_of(model) == {"law=buffered", "setups"}
    assert not any(shortcut.applies_to(model) for shortcut in SHORTCUTS)
