import json

import gymnasium as gym
import numpy as np
import plain
import pytest

from crw_gym import Network, load_network

CLINIC = """\
queues:
  reception: {arrival_rate: 0.3}
  lab: {}
  café: {cost: 2}
activities:
  triage: {from: reception, to: {lab: 0.25, café: 0.75}, rate: 0.8}
  test: {from: lab, to: café, rate: 0.5}
  consult: {from: café, to: exit, rate: 0.4}
resources:
  nurse: [triage, test]
  doctor: [consult]
"""
EXPECTED = Network(
    [[-1, 0, 0], [0, -1, 0], [0, 1, -1]],
    [[1, 1, 0], [0, 0, 1]],
    [0.3, 0, 0],
    service_rates=[0.8, 0.5, 0.4],
    costs=[1, 1, 2],
    routing={0: {1: 0.25, 2: 0.75}},
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="net.yaml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_network(tmp_path / name)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_it_reads_however_it_was_saved(read, encoding, newline):
    network = read(CLINIC.replace("\n", newline), encoding)
    assert (network, network.queue_names[2], network.load) == (EXPECTED, "café", pytest.approx(0.75))


@pytest.mark.parametrize(
    ("old", "new"),
    [("0.3", "3e-1"), ("0.3", "3/10"), ("0.3", ".30"), ("0.25", "1 / 4"), ("0.3", "'0.3'"), ("lab: {}", "lab:"),
     ("lab: {}", "lab: ~"), ("lab", "no"), ("lab", "1"), ("lab", "null"), ("lab", "1e3"), ("[consult]", "consult"),
     ("  doctor: [consult]\n", ""), ("from: café", "from: cafe\u0301"), ("queues:", "---\nformat: 1\nqueues:"),
     ("{cost: 2}", "{<<: &dear {cost: 9, arrival_rate: 0}, cost: 2}")],
)  # fmt: skip
def test_it_reads_however_it_was_typed(read, old, new):
    assert read(CLINIC.replace(old, new)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("arrival_rate", "arival_rate", r"line 2, queues.reception.arival_rate: .*Did you mean 'arrival_rate'"),
        ("resources", "resorces", "line 9.*Did you mean 'resources'"),
        ("  lab: {}", "  lab: {}\n  lab: {}", r"line 4: 'lab' appears twice \(first on line 3\)"),
        ("from: lab", "from: labs", "line 7, activities.test.from: Unknown queue 'labs'. Did you mean 'lab'"),
        ("[consult]", "[consul]", "line 11, resources.doctor: Unknown activity 'consul'"),
        ("0.3", "0,3", "line 2: 0,3 has a decimal comma. Write 0.3"),
        ("0.25", "0,25", "line 6: 0,25 has a decimal comma"),
        (" {arrival_rate: 0.3}", "\n    arrival_rate: 0,3", "line 3, .*decimal comma"),
        ("\n  nurse: [triage, test]\n  doctor: [consult]", " {nurse: triage, test}", "in brackets"),
        ("0.75", "0.7", "line 6, activities.triage.to: the shares sum to 0.95"),
        ("0.8", "8", "line 6, activities.triage.rate: .*probability"),
        ("0.8", "-1", "'-1' is out of range"),
        ("0.8", "1/0", "'1/0' is out of range"),
        ("0.8", "yes", "'yes' is not a number"),
        ("rate: 0.8", "rate: ", "value is missing"),
        (" to: exit,", "", "`to` is missing"),
        ("lab", "exit", "another name"),
        ("{}", "!!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("{}", "[" * 5_000, "line 3: .*nest"),
        ("{}", "{", "line .*brackets"),
        ("queues:", "format: 2\nqueues:", "Upgrade"),
        ("resources:", "---\nresources:", "second document"),
        (CLINIC, "", "`queues` is missing"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_refused_with_the_file_the_place_and_the_fix(read, old, new, words):
    with pytest.raises(ValueError, match=rf"net\.yaml: .*{words}"):
        read(CLINIC.replace(old, new))


def test_an_unknown_encoding_is_not_guessed(read):
    with pytest.raises(ValueError, match=r"line 4.*Save the file as UTF-8"):
        read(CLINIC, "cp1252")


def test_json(read):
    data = {"queues": {"🙂": {"arrival_rate": 1e-3}, "1": None}, "activities": {"go": {"from": "🙂", "to": [1, 1]}}}
    network = read(text := json.dumps(data, indent="\t"), "utf-16", "net.json")
    assert (network.queue_names, network.B.tolist(), network.arrival_rates[0]) == (("🙂", "1"), [[-1], [2]], 1e-3)
    with pytest.raises(ValueError, match="'to' appears twice"):
        read(text.replace('"from"', '"to"'), name="net.json")
    with pytest.raises(ValueError, match=r"line 4.*decimal point"):
        read(text.replace("0.001", "0,001"), name="net.json")


def test_an_activity_can_return_a_packet_to_its_own_queue(read):
    network = read("queues: {a: {arrival_rate: 0.3}}\nactivities: {try: {from: a, to: {a: 0.5, exit: 0.5}}}")
    assert network.load == pytest.approx(0.6)


@pytest.mark.parametrize("path", sorted((plain.ROOT / "examples").iterdir()), ids=lambda path: path.name)
def test_the_examples_are_stable_environments(path):
    assert 0.5 < gym.make("CRW-v0", network=path).unwrapped.network.load < 1


def test_forks_joins_and_links_in_the_examples():
    assert load_network(plain.ROOT / "examples/assembly.json").B[:, [0, 3]].T.tolist() == [
        [-1, 1, 2, 0, 0],
        [0, 0, 0, -1, -2],
    ]
    assert load_network(plain.ROOT / "examples/relay.yaml").batches[2] == {2: 0.5, 4: 0.5}


def test_limits(read):
    queues = "".join(f"  q{i}: {{arrival_rate: 1e-1}}\n" for i in range(1_000))
    activities = "".join(f"  a{j}: {{from: q{j % 1_000}, to: exit}}  # {'.' * 1_000}\n" for j in range(5_000))
    network = read(text := f"queues:\n{queues}activities:\n{activities}")
    assert len(text) > 5_000_000
    assert np.array_equal(network.B, np.tile(-np.eye(1_000), 5))
    with pytest.raises(ValueError, match="8,000,000 bytes"):
        read(text + "#" * 3_000_000)
    with pytest.raises(ValueError, match="2,001 entries"):
        read("queues:\n" + "".join(f"  q{i}:\n" for i in range(2_001)) + "activities: {}")
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(30))
    with pytest.raises(ValueError, match="aliases expanded"):
        read(bomb)
