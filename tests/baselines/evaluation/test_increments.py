"""The faster drifts and the further control variates, against the law's own list of a slot's outcomes."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MaxWeight, Random, load_agent, steady_state
from baselines.environments import model_of
from baselines.evaluation.replications import half_width
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.value_function import basis, features, increments, make_increments
from baselines.evaluation.value_function.draws import DrawControls
from baselines.evaluation.value_function.progress import corrected_lengths, make_readings, read_states
from crw_gym import Network
from crw_gym.env.shortcuts import features_of

LINE = {"B": np.eye(3, k=-1) - np.eye(3), "C": [[1, 0, 1], [0, 1, 0]], "arrival_rates": [0.2, 0.1, 0]}
SKY = {"moves": {"a": {"b": 0.2}, "b": {"a": 0.1, "c": 0.3}, "c": {"a": 1}}}
CASES = {
    "law=buffered": {},
    "law=constrained": {"law": "constrained", "C": np.eye(3)},
    "events=exclusive": {"events": "exclusive", "service_rates": [3, 1, 2], "batches": {1: {0: 0.2, 2: 0.8}}},
    "arrivals=poisson": {"arrivals": "poisson", "arrival_rates": [0.3, 0, 0], "service_rates": [0.9, 0.8, 1]},
    "service_rates": {"service_rates": [0.8, 0.6, 0.9]},
    "costs": {"costs": [1, 3, 2]},
    "initial": {"initial": [4, 0, 9]},
    "batches": {"batches": {0: {1: 0.5, 3: 0.5}, 1: {0: 0.5, 4: 0.5}}},
    "arrival_batch": {"arrival_batch": {1: {1: 0.5, 2: 0.5}}},
    "supply": {"B": [[1, -1, 0], [0, 1, -1], [0, 0, -1]], "arrival_rates": 0, "service_rates": 0.7},
    "modes": {
        "modes": {"sky": SKY, "link": {"draw": {"off": 0.3, "on": 0.7}, "observed": False}},
        "arrival_rates": [{"sky": {"a": 0.1, "b": 0.3, "c": 0}}, 0, 0],
        "service_rates": [{"sky": {"a": 0.5, "b": 1, "c": 0}}, 1, 0.9],
        "batches": {0: {"link": {"off": 1, "on": 3}}},
    },
}


def sampled(policy, slots, replications=4):
    segment = Rollout(policy, policy.env_model, range(replications)).run(slots, 1)
    return np.concatenate(segment.states), np.concatenate(segment.controls)


def assert_agrees_with_the_law(model):
    """The drift of every term in 70 states, which take two turns of the lanes, is that of the enumerated outcomes."""
    x, u = sampled(Random(model), 70)
    terms, repeats = basis.Basis(model, x, u, 150), 400
    x, u = x[::4], u[::4]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(increments, "_FEW_OUTCOMES", 0)
        patch.setattr(basis, "make_outcomes", lambda law, size, _, make=basis.make_outcomes: make(law, size, 20_000))
        fast, (exact, charges) = terms.fastest_drifts(), terms.drifts(x, u, len(x), 0)
    assert fast != terms.drifts
    assert not charges.any()
    x, u, rounding = x.repeat(repeats, axis=0), u.repeat(repeats, axis=0), 1e-9 * (1 + abs(exact).max(initial=0))
    single = fast(x, u, len(x), 1)[0].reshape(terms.size, 70, repeats)
    assert np.allclose(fast(x, u, 70, 1)[0], single.sum(axis=2), rtol=0, atol=repeats * rounding)
    errors = single - exact[..., None]
    if model.network.events == "exclusive":
        assert (abs(errors) <= rounding).all()
    # The mean error is tested over all states, and with random signs so that no two states can cancel.
    for signs in np.ones(70), np.random.default_rng(0).choice([-1, 1], 70):
        totals = signs @ errors
        allowed = 5 * totals.std(axis=1) / repeats**0.5 + 70 * rounding + 1e-3 * abs(exact).max(axis=1)
        assert (abs(totals.mean(axis=1)) <= allowed).all()


@pytest.mark.parametrize("feature", sorted(increments.INCREMENTS.supports))
def test_each_supported_feature_has_the_enumerated_drift(feature):
    arguments = LINE | CASES[feature]
    law = arguments.pop("law", "buffered")
    model = model_of(plain.make(Network(**arguments), law=law))
    assert feature in features_of(model)
    assert_agrees_with_the_law(model)


@settings(max_examples=15)
@given(plain.networks(max_queues=4), st.sampled_from(["buffered", "constrained"]))
def test_generated_networks_have_the_enumerated_drift(network, law):
    model = model_of(plain.make(network.replace(routing={}), law=law))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(increments, "_FEW_OUTCOMES", 0)
        additive = make_increments(model) is not None
    assert additive or network.batches
    if additive:
        assert_agrees_with_the_law(model)


@pytest.mark.parametrize(
    "change",
    [
        {"capacity": {0: 3}},
        {"activity_costs": [1, 0, 0]},
        {"routing": {2: {0: 0.2, None: 0.8}}},
        {"modes": {"day": {"cycle": {"a": 2, "b": 3}}}},
        {"modes": {"sky": SKY}, "events": "exclusive"},
        {"arrivals": "poisson", "arrival_batch": {0: 2}},
        {"B": [[-1, -1, 0], [0, 0, -1], [0, 0, 0]], "batches": {0: 2}},
    ],
    ids=" with ".join,
)
def test_other_networks_take_the_general_path(change):
    network = Network(**LINE, service_rates=0.8)
    assert make_increments(model_of(network))
    assert make_increments(model_of(Network(**LINE | change, service_rates=0.8))) is None


def test_the_controls_of_the_draws_have_mean_zero_over_the_draws():
    model = model_of("CRW-Downlink2-v0")
    controls = DrawControls(model, np.array([[1, 4, 0, 0], [3, 0, 1, 2]]), 100)
    states = np.array([[5, 2, first, second] for first in range(2) for second in range(3)])
    terms = controls.sums(states, 6)
    assert terms.shape == (6, controls.size) == (6, 25)
    assert np.linalg.matrix_rank(terms) == 5
    assert np.kron([0.5, 0.5], [0.2, 0.5, 0.3]) @ terms == pytest.approx(0, abs=1e-12)
    assert controls.sums(states, 2) == pytest.approx(terms.reshape(2, 3, -1).sum(axis=1))
    assert DrawControls(model, states, 17).size == DrawControls(model_of("CRW-Tandem-v0"), states, 100).size == 0


def test_corrected_lengths_drift_as_with_exponential_times():
    times = {
        "stages": [3, 1, 2],
        "mix": {1: {0.5: 0.5, 1.5: 0.5}, 2: {0.2: 0.5, 1.8: 0.5}},
        "arrival_stages": [2, 1, 1],
    }
    network = Network(**LINE, events="exclusive", **times)
    model = model_of(network)
    x, u = sampled(MaxWeight(model), 500)
    terms = basis.Basis(model, x, u, 60)
    lengths = read_states(make_readings(model), x) @ corrected_lengths(model).T
    # Each length, less its mean, is one of the terms.
    distances = abs(terms.terms(x)[:, :, None] - (lengths - lengths.mean(axis=0))).max(axis=1)
    assert distances.min(axis=0) == pytest.approx(0, abs=1e-9)
    expected = (network.arrival_rates + u @ network.B.T) / network.event_rate
    drifts = terms.drifts(x, u, len(x), 0)[0][distances.argmin(axis=0)].T
    assert drifts == pytest.approx(expected, abs=1e-9)


def test_a_downlink_is_measured_with_far_less_variance():
    result = steady_state(MaxWeight("CRW-Downlink2-v0"), "CRW-Downlink2-v0", precision=0.005)
    assert result.precise
    assert abs(result.mean_cost - result.plain_cost) <= result.plain_ci95
    assert (result.plain_ci95 / half_width(result.costs)) ** 2 > 30


@pytest.mark.parametrize(
    ("name", "agent", "exact"),
    [
        ("no_preemption", "cmu", 68 / 15),  # by Cobham's formula
        pytest.param("waiting_only", "mu-maxweight", 9.0076, marks=pytest.mark.slow),  # by Erlang C
        pytest.param("shifts", "maxweight", 3.6445, marks=pytest.mark.slow),  # from its Markov chain
    ],
)
def test_service_systems_are_measured_with_far_less_variance(name, agent, exact):
    path = str(plain.ROOT / f"tests/networks/{name}.yaml")
    result = steady_state(load_agent(agent, path), path)
    assert result.precise
    assert abs(result.mean_cost - exact) <= result.ci95
    assert (result.plain_ci95 / half_width(result.costs)) ** 2 > 100


def test_the_demand_on_a_ward_is_unchanged_when_its_own_patient_gets_a_bed():
    model = model_of("CRW-Overflow5-v0")
    network, held = model.network, features._held_entries(model)
    own = (network.activity_costs == 0) * 1.0
    waiting, demands = features._waiting_and_demands(network, held, own[None], model.state_size)
    for entry, j in held.items():
        assert waiting[:, entry].tolist() == network.B[:, j].tolist()
        assert demands[:, entry].sum() == 0
        assert demands[:, entry].any() != own[j]
