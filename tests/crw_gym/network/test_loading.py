import itertools
import math

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from crw_gym import Network, load_network
from crw_gym.controls.load import hulls
from crw_gym.network.catalogue import CATALOGUE

ONE = {"B": [[-1]], "C": [[1]]}


def file(name):
    return load_network(plain.ROOT / f"tests/{name}.yaml")


def bottleneck(network):
    return [network.resource_names[r] for r in network.loading.bottleneck]


def on_off(C, arrival_rates, on):
    """Each activity serves a queue of its own, over a channel of its own."""
    size = np.shape(C)[1]
    modes = {str(j): {"draw": {"on": p, "off": 1 - p}} for j, p in enumerate(np.resize(on, size))}
    rates = [{mode: {"on": 1, "off": 0}} for mode in modes]
    return Network(-np.eye(size), C, arrival_rates, service_rates=rates, modes=modes)


@pytest.mark.parametrize(
    ("name", "load"),
    [("bursty", 0.7), ("rush_hour", 0.8), ("fading", 0.75), ("groups", 0.75), ("fixed_time", 0.8), ("pool", 0.85),
     ("erratic_service", 0.8), ("erratic_arrivals", 0.8), ("impatient", 1.2), ("blocking", 0.6), ("admission", 0.9),
     ("shortest_queue", 0.8), ("make_to_stock", 0.8), ("closed_loop", 0), ("channels", 26 / 31)],
)  # fmt: skip
def test_the_load_of_each_feature(name, load):
    network = file(f"networks/{name}")
    assert not network.overloaded
    assert (network.load, network.loading.estimated) == (pytest.approx(load), name == "blocking")
    if load:
        assert network.at_load(0.4).replace().load == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("name", "load"),
    [("Downlink2", 0.839), ("Downlink4", 0.931), ("OnOff2", 0.952), ("Reentrant30", 0.9), ("ReentrantLine15", 0.9),
     ("Reentrant12Hyper", 0.9), ("Hospital", 0.95), ("MakeToStock", 0.7), ("LoadBalancer", 0.8)],
)  # fmt: skip
def test_the_catalogue_has_its_published_loads(name, load):
    assert CATALOGUE[f"CRW-{name}-v0"].network.replace().load == pytest.approx(load, abs=5e-4)


@pytest.mark.parametrize("env_id", CATALOGUE)
def test_every_id_is_stable_and_can_be_scaled(env_id):
    network = CATALOGUE[env_id].network
    assert not network.overloaded
    assert network.at_load(0.37).replace().loading == (pytest.approx(0.37), network.loading.bottleneck, False)


def test_the_unscaled_hospital():
    hospital = CATALOGUE["CRW-Hospital-v0"].network.replace(arrival_rates=[19.8, 13.2, 17.5, 8.2, 17.8, 5.9, 6.2, 4.6])
    assert (round(hospital.load, 5), bottleneck(hospital)) == (0.99895, ["ward 2", "ward 7", "ward 11"])


def by_listing(B, C, servers, arrivals, chances, rates):
    """The least ρ over a mixture of all controls in each joint state. `rates` is (states, activities)."""
    controls = [u for u in itertools.product(range(max(servers) + 1), repeat=B.shape[1]) if (C @ u <= servers).all()]
    velocities = np.hstack([p * B @ (rate * controls).T for p, rate in zip(chances, rates, strict=True)])
    time = np.hstack([-np.ones((len(chances), 1)), np.repeat(np.eye(len(chances)), len(controls), axis=1)])
    balance = np.hstack([np.zeros((len(B), 1)), velocities])
    return optimize.linprog(np.eye(1, time.shape[1])[0], time, np.zeros(len(time)), balance, -arrivals).fun


@given(st.integers(0, 2**32), st.booleans())
def test_modes_and_pools_match_a_program_over_all_states_and_controls(seed, by_vertices):
    random = np.random.default_rng(seed)
    B = np.tril(random.random((4, 4)) < 0.3, -1) - np.eye(4)
    B = np.hstack([B, B[:, random.integers(4, size=1)]])
    C = random.random((random.choice([1, 2, 5]), 5)) < 0.4
    C[random.integers(len(C), size=5), range(5)] = True
    servers, arrivals = random.integers(1, random.choice([2, 3]), len(C)), random.random(4)
    laws, observed = random.dirichlet([1, 1], 3), random.random(3) < 0.8
    modes, values = random.integers(3, size=(2, 5)), [random.uniform(0.1, 1, (5, 2)), random.integers(1, 4, (5, 2))]
    entries = [
        [{str(k): dict(enumerate(v))} for k, v in zip(*pair, strict=True)] for pair in zip(modes, values, strict=True)
    ]
    network = Network(
        B,
        C,
        arrivals,
        servers=servers,
        modes={str(k): {"draw": dict(enumerate(laws[k])), "observed": observed[k]} for k in range(3)},
        service_rates=entries[0],
        batches=dict(enumerate(entries[1])),
    )
    seen = {}
    for states in map(np.array, itertools.product([0, 1], repeat=3)):
        rates = values[0][range(5), states[modes[0]]] * values[1][range(5), states[modes[1]]]
        key = tuple(states[observed])
        seen[key] = seen.get(key, 0) + laws[range(3), states].prod() * np.append(1, rates)
    chances, rates = np.hsplit(np.array(list(seen.values())), [1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hulls, "_SMALL", 0 if by_vertices else 500)
        assert network.load == pytest.approx(by_listing(B, C, servers, arrivals, chances, rates / chances), rel=1e-6)
    assert not network.loading.estimated


def test_fifty_channels_match_the_polymatroid_of_tassiulas_and_ephremides():
    arrivals = np.sort(np.random.default_rng(0).random(50) ** 3)[::-1] / 20
    network = on_off(np.ones((1, 50)), arrivals, 0.06)
    expected = (np.cumsum(arrivals) / (1 - 0.94 ** np.arange(1, 51))).max()
    assert network.loading == (pytest.approx(expected, rel=1e-6), (0,), False)


def test_too_many_joint_states_are_sampled():
    """Thirty on-off links in a star, each with a second resource of its own that changes nothing."""
    network = on_off(np.vstack([np.ones((1, 30)), np.eye(30), np.eye(1, 30) + np.eye(1, 30, 1)]), 0.02, 0.1)
    assert network.loading[::2] == (pytest.approx(0.6 / (1 - 0.9**30)), False)
    ring = on_off(np.eye(15) + np.roll(np.eye(15), 1, axis=1), 0.2, 0.5)
    runs = sum(math.ceil(k / 2) / 2 ** (k + 2) for k in range(1, 15))  # served per link, in runs of k links that are on
    assert ring.loading[::2] == (pytest.approx(0.2 / runs, rel=0.02), True)


def test_cycles_keep_time_together():
    def load(second):
        modes = {"a": {"cycle": {"on": 2, "off": 2}}, "b": {"cycle": second}}
        return (
            on_off([[1, 1]], 0.2, 0.5)
            .replace(modes=modes, service_rates=[{m: {"on": 1, "off": 0}} for m in modes])
            .load
        )

    assert [load({"on": 2, "off": 2}), load({"off": 2, "on": 2}), load({"on": 1, "off": 1})] == pytest.approx(
        [0.8, 0.4, 0.4 / 0.75]
    )


def test_far_apart_rates_and_two_desks():
    assert (file("faults/far_apart").load, bottleneck(file("faults/far_apart"))) == (2, ["b (own)"])
    assert (file("faults/two_desks").load, bottleneck(file("faults/two_desks"))) == (0.9, ["desk"])
    assert CATALOGUE["CRW-Reentrant9-v0"].network.loading.bottleneck == (0, 1, 2)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_the_load_and_its_bottleneck_do_not_depend_on_units(seed):
    """Three networks side by side share their resources, each in a unit of time of its own."""
    random = np.random.default_rng(seed)
    block = np.tril(random.random((3, 3)) < 0.4, -1) - np.eye(3)
    B = np.kron(np.eye(3), np.hstack([block, [[1], [0], [-1]]]))
    rates, arrivals = random.uniform(0.1, 1, 12), random.random(9) * (random.random(9) < 0.6)
    network = Network(B, random.random((6, 12)) < 0.2, arrivals, service_rates=rates, events="exclusive")
    units = 10.0 ** random.integers(-15, 15, 3)
    scaled = network.replace(arrival_rates=arrivals * units.repeat(3), service_rates=rates * units.repeat(4))
    assert scaled.loading[:2] == (pytest.approx(network.load, rel=1e-6), network.loading.bottleneck)


@given(st.integers(0, 2**32))
def test_a_line_with_rates_of_any_size_has_the_load_of_its_traffic_equations(seed):
    random = np.random.default_rng(seed)
    onward, arrivals = 10 ** random.uniform(-11, 0, 5), 10 ** random.uniform(-9, 9, 6) * (random.random(6) < 0.7)
    flows = list(
        itertools.accumulate(range(5), lambda flow, i: flow * onward[i] + arrivals[i + 1], initial=arrivals[0])
    )
    rates = np.where(flows, flows, 1) * 10 ** random.uniform(-2, 10, 6)
    routing = {i: {i + 1: p, None: 1 - p} for i, p in enumerate(onward)}
    network = Network(-np.eye(6), np.eye(6), arrivals, service_rates=rates, routing=routing, events="exclusive")
    assert network.loading[:2] == (
        pytest.approx(max(flows / rates), rel=1e-6),
        (np.argmax(flows / rates),) * any(flows),
    )


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_a_bottleneck_is_a_resource_whose_slowing_raises_the_load(seed):
    random = np.random.default_rng(seed)
    skills = np.argwhere((random.random((4, 4)) < 0.25) | np.eye(4, dtype=bool))
    B, C, rates = -np.eye(4)[skills[:, 0]].T, np.eye(4)[skills[:, 1]].T, random.integers(1, 3, len(skills))
    network = Network(B, C, random.integers(1, 3, 4), service_rates=rates, events="exclusive")
    slowed = [network.replace(service_rates=rates * (1 - 1e-3 * row)).load for row in C]
    assert list(network.loading.bottleneck) == np.flatnonzero(np.array(slowed) > network.load * (1 + 1e-7)).tolist()


def test_load_1_is_overload_only_with_chance():
    belt = file("faults/clockwork")
    assert (belt.load, belt.overloaded) == (1, False)
    steady = Network(**ONE, arrival_rates=1 / 49, service_rates=1 / 49, stages=49, arrival_stages=49)
    assert not steady.overloaded
    assert not Network(-np.eye(2), np.eye(2), [1, 0.3], service_rates=[1, 0.5]).overloaded
    assert steady.replace(arrival_stages=1).overloaded
    assert belt.replace(arrivals="poisson").overloaded
    assert belt.replace(events="exclusive").overloaded
    assert belt.replace(arrival_batch={0: 2}).overloaded
    assert file("faults/far_apart").overloaded


def test_losses_relieve_only_the_queues_that_have_them():
    line = Network([[-1, 0], [1, -1]], np.eye(2), [0.6, 0], service_rates=[0.9, 0.5])
    assert line.overloaded
    assert line.replace(capacity={1: 3}).overloaded  # it blocks the first queue
    for change in ({"capacity": {0: 3}}, {"abandonment": {0: 0.1}}, {"abandonment": {1: 0.1}}):
        assert (line.replace(**change).load, line.replace(**change).overloaded) == (1.2, False)


def test_a_dispatcher_must_run_unless_it_can_turn_away():
    admission, router = file("networks/admission").at_load(1.5), file("networks/shortest_queue").at_load(1.5)
    assert (admission.service_rates.tolist(), admission.overloaded) == ([1.5, 1.5, 1], False)
    assert router.overloaded
    assert router.replace(capacity={"left": 5}).overloaded
    assert not router.replace(capacity=5).overloaded
    assert router.replace(idle=True).load == 0
    with pytest.raises(ValueError, match="pile up in queue"):
        _ = router.replace(service_rates=[1, 1, 0, 0]).load


@pytest.mark.parametrize("small", [0, 500])
def test_a_dispatcher_may_route_by_the_modes_that_it_sees(small, monkeypatch):
    """The two ways bring 1 and 3 by day, and the reverse at night. Each server has rate 1."""
    monkeypatch.setattr(hulls, "_SMALL", small)
    rates = [{"hour": {"day": day, "night": 4 - day}} for day in (1, 3)] + [1, 1]
    for observed, load in ((True, 0.5), (False, 1)):
        modes = {"hour": {"cycle": {"day": 5, "night": 5}, "observed": observed}}
        network = file("networks/shortest_queue").replace(modes=modes, service_rates=rates)
        assert (network.load, network.at_load(0.3).replace().load) == pytest.approx((load, 0.3))


def test_what_no_service_could_carry_counts_as_lost():
    rank = Network([[-1], [-1]], [[1]], [0.3, 0.5], service_rates=0.6, abandonment={1: 0.1})
    assert (rank.load, rank.overloaded) == (0.5, False)
    assert rank.replace(abandonment={0: 0.1}).overloaded


def test_load_scales_every_state_and_plain_rates_replace_them():
    network = file("networks/rush_hour")
    assert network.at_load(0.4).arrival_timings[0].rate == (0, (0.35, 0.1))
    assert network.replace(arrival_rates=[0.3]).arrival_timings[0].rate == (-1, (0.3,))
    with pytest.raises(ValueError, match=r"load=1\.2 is out of reach"):
        network.at_load(1.2)
