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
EVERYTHING = """\
format: 2
modes:
  link: {draw: {on: 0.5, off: 0.25, 1: 1/4}}
  sky: {moves: {yes: {no: 0.1}, no: {yes: 0.2}}, observed: false}
  hour: {cycle: {day: 6, night: 4}}
queues:
  a: {abandonment: 0.01, loss_cost: 2, capacity: none}
  b: {arrival_rate: {hour: {day: 0.1, night: 0}}, arrival_stages: 3, arrival_mix: {0.5: 0.5, 1.5: 0.5}, \
arrival_batch: {1: 0.5, 2: 0.5}, capacity: 9, initial: 4}
activities:
  admit: {to: a, rate: 0.2}
  refuse: {to: exit, rate: 0.2, cost: 10}
  send: {from: a, to: b, rate: {sky: {yes: 0.9, no: 0}}, batch: {link: {on: 2, off: 0, 1: {0: 0.5, 1: 0.5}}}}
  work: {from: b, to: exit, rate: 0.1, stages: 2, mix: {3: 0.5, 1: 0.5}, cost: -1.5}
resources:
  door: {activities: [admit, refuse], idle: no}
  desk: {activities: [send, work], servers: 3}
"""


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
        ("queues:", "format: 4\nqueues:", "Upgrade"),
        ("resources:", "---\nresources:", "second document"),
        (CLINIC, "# to do", "`queues` is missing"),
        (CLINIC, "", "the file is empty"),
        ("queues:", "```yaml\nqueues:", "Markdown fence"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_refused_with_the_file_the_place_and_the_fix(read, old, new, words):
    with pytest.raises(ValueError, match=rf"net\.yaml: .*{words}"):
        read(CLINIC.replace(old, new))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_legacy_code_page_is_not_guessed_where_it_matters(read, newline):
    with pytest.raises(ValueError, match=r"line 5.*code page.*Save the file as UTF-8"):
        read(f"# é\n{CLINIC}".replace("\n", newline), "cp1252")
    with pytest.raises(ValueError, match=r"line 2.*code page"):
        read('{"queues":\n {"é": {}}}'.replace("\n", newline), "cp1252", "net.json")


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp1252", "café…"), ("cp1251", "кафе"), ("shift_jis", "表示"), ("gbk", "咖啡")]
)
def test_a_legacy_code_page_in_comments_is_harmless(read, encoding, words):
    assert read(f"# {words}\n" + CLINIC.replace("café", "cafe").replace("\n", f" # {words}\n"), encoding) == EXPECTED


def test_keys_and_keywords_ignore_case_and_names_keep_theirs(read):
    assert load_network(plain.ROOT / "tests/faults/shouting.yaml") == Network([[-1]], [[1]], 0.5, events="exclusive")
    assert load_network(plain.ROOT / "tests/faults/ansi.yaml") == Network([[-1]], [[1]], 0.3, service_rates=0.5)
    loud = read(CLINIC.upper())
    assert (loud, loud.queue_names) == (EXPECTED, ("RECEPTION", "LAB", "CAFÉ"))
    assert read(EVERYTHING.upper()) == read(EVERYTHING)
    assert read(CLINIC.replace("lab", "Exit")) == EXPECTED
    with pytest.raises(ValueError, match=r"line 6, activities.TRIAGE.rate: .*probability"):
        read(CLINIC.upper().replace("0.8", "8"))
    with pytest.raises(ValueError, match=r"line 6.*`rate` appears twice"):
        read(CLINIC.replace("rate: 0.8", "rate: 0.8, Rate: 0.7"))


def test_format_2_means_what_the_keywords_do(read):
    network = read(EVERYTHING)
    assert network == Network(
        [[1, 0, -1, 0], [0, 0, 1, -1]],
        [[1, 1, 0, 0], [0, 0, 1, 1]],
        [0, {"hour": {"day": 0.1, "night": 0}}],
        modes={
            "link": {"draw": {"on": 0.5, "off": 0.25, "1": 0.25}},
            "sky": {"moves": {"yes": {"no": 0.1}, "no": {"yes": 0.2}}, "observed": False},
            "hour": {"cycle": {"day": 6, "night": 4}},
        },
        service_rates=[0.2, 0.2, {"sky": {"yes": 0.9, "no": 0}}, 0.1],
        batches={2: {"link": {"on": 2, "off": 0, "1": {0: 0.5, 1: 0.5}}}},
        stages={3: 2},
        mix={3: {1.5: 0.5, 0.5: 0.5}},
        arrival_stages={1: 3},
        arrival_mix={1: {0.5: 0.5, 1.5: 0.5}},
        arrival_batch={1: {1: 0.5, 2: 0.5}},
        servers=[1, 3],
        idle=[False, True],
        activity_costs=[0, 10, 0, -1.5],
        capacity=[None, 9],
        abandonment=[0.01, 0],
        loss_cost=[2, 0],
        initial=[0, 4],
    )
    assert [mode.states for mode in network.modes[:2]] == [("on", "off", "1"), ("yes", "no")]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("on: 0.5", "on: 0.4", "line 3, modes.link.draw: .*sum to 0.9; make them sum to 1"),
        ("on: 0.5", "on: x", "line 3, modes.link.draw.on: 'x' is not a number"),
        ("{sky: {yes", "{ski: {yes", "line 12, .*Unknown mode 'ski'. Did you mean 'sky'"),
        ("no: 0}", "nope: 0}", "line 12, .*rate.sky.nope: .*Unknown state 'nope'"),
        (", no: 0}", "}", "line 12, .*`rate` leaves out the state 'no' of 'sky'. Give a value"),
        ("{sky: {yes: 0.9, no: 0}}", "{yes: 0.9, no: 0}", "line 12, .*names no mode"),
        ("no: 0}}", "no: 0}, hour: {day: 1, night: 1}}", "line 12, .*Use one mode"),
        ("{yes: {no: 0.1}, no: {yes: 0.2}}", "{yes: , no: {}}", "line 4, .*no single stationary law.*Add a move"),
        ("{no: 0.1}", "{no: 0.1, yes: 0.8}", "line 4, modes.sky.moves.yes: .*sum to 0.9"),
        ("{no: 0.1}", "{no: 1.1}", "line 4, .*sum to 1.1"),
        ("{no: 0.1}", "{maybe: 0.1}", "line 4, .*Unknown state 'maybe'"),
        ("observed: false", "observed: maybe", "line 4, .*true or false"),
        ("observed: false", "cycle: {a: 1}", "line 4, .*moves and cycle. Give one"),
        ("day: 6", "day: 0.5", "line 5, .*whole number of at least 1, got 0.5"),
        ("day: 6", "day: 2e9", "line 5, .*the limit is 1,000,000,000"),
        ("format: 2", "events: exclusive", "line 3, .*drawn in each slot.*`moves`"),
        ("format: 2", "arrivals: poisson", "line 8, queues.b.arrival_stages: .*Bernoulli"),
        ("servers: 3", "servers: 2.5", "line 16, resources.desk.servers: `servers` must be a whole number.*2.5"),
        ("servers: 3", "servers: -1", "line 16, .*at least 1, got -1"),
        ("servers: 3", "servers: 1e6", "line 16, .*at most 100,000"),
        ("servers: 3", "servers: 1001", "line 13, .*own progress"),
        ("initial: 4", "initial: 10", "line 8, queues.b.initial: .*above its capacity of 9"),
        ("capacity: 9", "capacity: 0", "line 8, .*in service too"),
        ("on: 2", "on: 10", "line 8, .*'send' could never run.*10 free places"),
        ("abandonment: 0.01", "abandonment: 2", "line 7, .*probability"),
        (" stages: 2", " stages: 6", "line 13, .*chance 1.2.*at most 0.0833"),
        (" stages: 2", " stages: 1001", "line 13, .*at most 1,000"),
        ("{3: 0.5, 1: 0.5}", "{3: 0.5, 0: 0.5}", "line 13, .*above 0"),
        ("{3: 0.5, 1: 0.5}", "{3: 0.5, 1: 0.4}", "line 13, .*sum to 0.9"),
        ("{1: 0.5, 2: 0.5}", "{hour: {day: 1, night: 2}}", "line 8, .*cannot depend on a mode"),
        ("[send, work]", "[send, work, refuse]", "line 15, .*'refuse' also needs another resource"),
        ("activities:\n", "activities:\n  lazy: {to: exit}\n", "line 10, .*`from` is missing"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_in_format_2_name_the_line_and_the_remedy(read, old, new, words):
    with pytest.raises(ValueError, match=rf"net\.yaml: {words}"):
        read(EVERYTHING.replace(old, new))


def test_stored_files_of_each_format_open_whole(read):
    relay = load_network(plain.ROOT / "tests/stored/network.yaml")
    assert (relay.extended, relay.arrivals, relay.batches[2]) == (False, "poisson", {2: 0.5, 4: 0.5})
    assert load_network(plain.ROOT / "tests/stored/network-2.yaml") == read(EVERYTHING)


def test_json(read):
    data = {"queues": {"🙂": {"arrival_rate": 1e-3}, "1": None}, "activities": {"go": {"from": "🙂", "to": [1, 1]}}}
    network = read(text := json.dumps(data, indent="\t"), "utf-16", "net.json")
    assert (network.queue_names, network.B.tolist(), network.arrival_rates[0]) == (("🙂", "1"), [[-1], [2]], 1e-3)
    with pytest.raises(ValueError, match=r"line 11: 'to' appears twice \(first on line 10"):
        read(text.replace('"from"', '"to"'), name="net.json")
    with pytest.raises(ValueError, match=r"line 4.*decimal point"):
        read(text.replace("0.001", "0,001"), name="net.json")
    with pytest.raises(ValueError, match="Remove the comma"):
        read(text.replace("0.001", "0.001,"), name="net.json")
    with pytest.raises(ValueError, match=r"line 4.*no comments"):
        read(text.replace("0.001", "0.001 // rare"), name="net.json")
    with pytest.raises(ValueError, match=r"line 4, queues.🙂.arrival_rate: .*at most 1"):
        read(text.replace("0.001", "2"), name="net.json")


def test_an_activity_can_return_a_packet_to_its_own_queue(read):
    network = read("queues: {a: {arrival_rate: 0.3}}\nactivities: {try: {from: a, to: {a: 0.5, exit: 0.5}}}")
    assert network.load == pytest.approx(0.6)


@pytest.mark.parametrize("path", plain.EXAMPLE_NETWORKS, ids=lambda path: path.name)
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
