import pickle

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crw_gym import Network, load_network
from crw_gym.network.catalogue import CATALOGUE

AWKWARD = ["exit", "Exit", "", " a", "<<", "null", "~", "on", "1", "1e3", "0,3", "a: b", "#", "name 1"]
AWKWARD += ["e\u0301", "\ud800", "a\u00a0b", "%41", "draw", "observed", "x" * 1_500]
AWKWARD += ["a\nb", "[", "'", '"', "\\", "*a", "- ", "?", "🙂"]
NAMES = st.lists(st.sampled_from(AWKWARD) | st.text(max_size=3), min_size=4, max_size=4, unique=True)


def generated(seed, names):
    """Any mixture of features. Queues, activities, resources, modes and states all share the same four names."""
    random, exclusive = np.random.default_rng(seed), seed % 2 == 1

    def shares(outcomes):
        return dict(zip(outcomes, random.dirichlet(np.ones(len(outcomes))).tolist(), strict=True))

    def some(make):
        return {k: make() for k in range(4) if random.random() < 0.3}

    def modulated(make):
        return {names[random.integers(len(modes))]: {s: make() for s in names}} if random.random() < 0.3 else make()

    laws = [{"moves": {s: {t: random.random() / 4 for t in names if t != s} for s in names}}]
    laws += [{"cycle": {s: int(random.integers(50, 99)) for s in names}}] + [{"draw": shares(names)}] * (not exclusive)
    modes = {name: law | {"observed": random.random() < 0.5} for name, law in zip(names, laws, strict=False)}
    C = random.random((4, 4)) < 0.25
    routing, servers = some(lambda: shares([None, 0, 3][: random.integers(1, 4)])), some(lambda: 17)
    batches = some(lambda: modulated(lambda: shares([0, 1, 3][: random.integers(1, 4)])))
    if not exclusive:  # there a pool may not both carry batches and route them at random
        batches = {j: batch for j, batch in batches.items() if j not in routing or not C[list(servers), j].any()}
    return Network(
        random.integers(-2, 3, (4, 4)) * (random.random((4, 4)) < 0.4),
        C,
        [modulated(lambda: random.choice([0, 1e-7, random.random() / 50])) for _ in range(4)],
        service_rates=[modulated(lambda: random.random() / 50) for _ in range(4)],
        costs=some(random.random),
        events="exclusive" if exclusive else "independent",
        routing=routing,
        batches=batches,
        modes=modes,
        stages=some(lambda: 3),
        mix=some(lambda: shares([1 + random.random(), 0.3])),
        arrival_stages=some(lambda: 2),
        arrival_mix=some(lambda: shares([2, 1 / 3])),
        arrival_batch=some(lambda: shares([0, 2][: random.integers(1, 3)])),
        servers=servers,
        idle=~C.any(axis=1) | (C @ (C.sum(axis=0) > 1)) | (random.random(4) < 0.5),
        activity_costs=some(random.normal),
        capacity=(capacity := some(lambda: 20)),
        abandonment={i: random.random() for i in capacity},
        loss_cost=some(random.random),
        initial=some(lambda: 5),
        queue_names=names,
        activity_names=names,
        resource_names=names,
    )


def all_of(network):
    return network, hash(network), network.queue_names, network.activity_names, network.resource_names, network.modes


@given(st.integers(0, 2**32), NAMES, st.sampled_from(["net.yaml", "net.JSON"]))
def test_what_is_saved_copied_or_pickled_comes_back_equal(tmp_path_factory, seed, names, file):
    network = generated(seed, names)
    network.save(path := tmp_path_factory.getbasetemp() / file)
    for twin in (load_network(path), network.replace(modes=network.modes), pickle.loads(pickle.dumps(network))):
        assert all_of(twin) == all_of(network)


def test_every_id_and_file_can_be_saved(tmp_path):
    files = [*(plain.ROOT / "tests/networks").iterdir(), *plain.EXAMPLE_NETWORKS]
    for network in [entry.network for entry in CATALOGUE.values()] + [load_network(file) for file in files]:
        network.save(tmp_path / "net.yaml")
        assert all_of(load_network(tmp_path / "net.yaml")) == all_of(network)
        assert "spellings" not in (tmp_path / "net.yaml").read_text()


def test_a_file_that_could_not_be_read_again_is_not_written(tmp_path):
    network = Network(np.full((1, 9), 1_000), np.ones((1, 9)), 0, queue_names=["q" * 1_000])
    with pytest.raises(ValueError, match="8,000,000 bytes"):
        network.save(tmp_path / "net.json")
    assert not list(tmp_path.iterdir())
