"""Every agent is labelled as model-based or model-free wherever it is shown, and never model-free by a guess."""

import csv
import json

import gymnasium as gym
import plain
import pytest

import baselines
from baselines import Guarded, Leaderboard, LongestQueue, MaxWeight, RulePolicy, ShapedReward, leaderboard, load_agent
from baselines.agents.names import AGENTS
from baselines.agents.tracks import label_of, label_of_spec
from baselines.reports import plots

TANDEM = "CRW-Tandem-v0"
SHORT = {"slots": 200, "replications": 4}
FREE, BASED, UNSTATED = "model-free", "model-based", "not stated"


def serve(obs):
    return 3


def track(agent, env=None):
    return label_of(agent, env)["track"]


@pytest.mark.parametrize("spec", [*AGENTS, "priority:order=0,1", "random:seed=3"])
def test_a_built_in_agent_has_one_label_by_name_and_as_an_object(spec):
    env_id = "CRW-CallCentre-v0" if spec == "cmu-theta" else "CRW-Fig11-v0"
    assert label_of(load_agent(spec, env_id)) == label_of_spec(spec)
    is_free = spec in ("priority", "longest-queue", "random", "random:seed=3")
    assert label_of_spec(spec)["track"] == (FREE if is_free else BASED)


@pytest.mark.parametrize("spec", ["priority", "longest-queue", "random"])
def test_a_model_free_baseline_acts_the_same_whatever_the_rates(spec):
    network = gym.make("CRW-CrissCrossBM-v0").unwrapped.network
    envs = [network.replace(service_rates=rates) for rates in ([9, 2, 2], [2, 9, 5])]
    states = [[a, b, c] for a in range(3) for b in range(3) for c in range(3)]

    def controls(spec, env):
        agent = load_agent(spec, env)
        return [agent.control(x).tolist() for x in states]

    assert controls(spec, envs[0]) == controls(spec, envs[1])
    assert controls("maxweight", envs[0]) != controls("maxweight", envs[1])


@pytest.mark.parametrize(
    ("origin", "expected", "words"),
    [
        ({}, BASED, "cloned from MaxWeight"),
        ({"command": "train('CRW-Tandem-v0', 'dqn', steps=9, seed=0)"}, BASED, "reward shaped"),
        ({"command": "crw-gym train CRW-Tandem-v0 --algo dqn --out x"}, BASED, "reward shaped"),
        ({"command": "crw-gym train CRW-Tandem-v0 --algo ppo --out dqn"}, BASED, "cloned from MaxWeight"),
        ({"algo": "stock-ppo"}, FREE, "rewards"),
        ({"algo": "model-free-ppo"}, FREE, "rewards"),
        ({"algo": "shaped-ppo"}, BASED, "knows the rates"),
    ],
)
def test_a_saved_policy_is_labelled_by_its_algorithm(origin, expected, words, tmp_path):
    policy = load_agent("trained-ppo", TANDEM)
    policy.origin = origin
    policy.save(tmp_path / "policy.zip")
    label = label_of(load_agent(tmp_path, TANDEM))
    assert (label["track"], words in label["uses"]) == (expected, True)


def test_a_users_agent_is_model_based_on_evidence_and_otherwise_not_stated():
    class Mine(LongestQueue):
        pass

    assert track(serve) == track(Guarded(serve, LongestQueue(TANDEM), 9)) == UNSTATED
    assert track(Guarded(serve, MaxWeight(TANDEM), 9)) == track(RulePolicy(TANDEM, abs)) == track(Mine(TANDEM)) == BASED


@pytest.mark.slow
def test_an_sb3_model_is_model_based_under_our_training_aids(sb3):
    from baselines.learning.deep import ExpectedAdvantage

    class MyPPO(ExpectedAdvantage, sb3.PPO):
        pass

    shaped, bare = ShapedReward(gym.make(TANDEM)), sb3.PPO("MlpPolicy", gym.make(TANDEM))
    models = {"bare": bare, "shaped": sb3.PPO("MlpPolicy", shaped), "advantage": MyPPO("MlpPolicy", gym.make(TANDEM))}
    models["vector"] = sb3.PPO("MlpPolicy", ShapedReward(baselines.make_sb3_vec_env(TANDEM, 2)))
    records = leaderboard(TANDEM, ["cmu", models], slots=5, replications=2).records
    assert [record["track"] for record in records[1:]] == [UNSTATED, BASED, BASED, BASED]
    bare.env = None  # as after loading
    assert (track(bare), track(bare, shaped)) == (UNSTATED, BASED)


def test_the_tracks_are_ranked_apart_and_named_in_every_output(tmp_path):
    own = {"mine": serve, "other": lambda obs: 0, "claimed": MaxWeight, "seeds": [LongestQueue, MaxWeight]}
    tracks = {"mine": FREE, "claimed": FREE}
    board = leaderboard(TANDEM, ["maxweight", "random", own], tracks=tracks, out=tmp_path, **SHORT)
    ranking = {row["entry"]: row for row in board.ranking}
    expected = {"maxweight": BASED, "random": FREE, "mine": FREE, "other": UNSTATED, "claimed": FREE, "seeds": BASED}
    assert {entry: row["track"] for entry, row in ranking.items()} == expected
    assert [row["score"] for row in board.ranking] == sorted((row["score"] for row in board.ranking), reverse=True)
    assert (ranking["other"]["rank"], ranking["other"]["track_rank"]) == (6, 1)
    assert "although it appears to use the rates" in ranking["claimed"]["uses"]
    files = {path.name: path.read_text("utf-8") for path in tmp_path.glob("*.*")}
    for text in (str(board), board._repr_html_(), files["table.md"], files["report.html"]):
        free, based, unstated = (text.index(words) for words in ("of model-free", "of model-based", "whose track is"))
        assert ("random" in text[free:based], "random" in text[based:unstated]) == (True, False)
        assert "maxweight, seeds use the rates and the routing" in text
    assert "track &  &  & model-based & model-free & model-free & not stated" in files["table.tex"]
    in_csv = [row["track"] for row in csv.DictReader(files["results.csv"].splitlines())]
    assert in_csv == [record["track"] for record in json.loads(files["results.json"])["results"]]
    for legend in (plots.profiles(board.ranking).legends[0], plots.cost_curves({"": board.records}).axes[0].legend_):
        assert " mine (model-free)" in [text.get_text() for text in legend.texts]
    again = leaderboard(TANDEM, ["maxweight", "random", own], out=tmp_path, **SHORT)  # from the saved cells
    assert [record["track"] for record in again.records[2:5]] == [UNSTATED, UNSTATED, BASED]


@pytest.mark.slow
def test_a_cell_without_a_result_has_its_entrys_track():
    agents = ["trained-ppo", {"one": {"a": LongestQueue}, "random": {"a": serve}}]
    board = leaderboard({"a": TANDEM, "b": gym.make(TANDEM, costs=[1, 7])}, agents, **SHORT)
    assert [(r["status"], r["track"]) for r in board.records[3:]] == [
        ("not applicable", expected) for expected in (BASED, FREE, UNSTATED)
    ]


def test_records_that_were_stored_without_tracks_still_open(tmp_path):
    board = leaderboard(TANDEM, ["cmu", {"mine": serve}], **SHORT)
    old = [{name: value for name, value in r.items() if name not in ("track", "uses")} for r in board.records]
    reopened = Leaderboard(old, board.settings)
    assert str(reopened) == str(board)
    reopened.save(tmp_path)
    assert ",model-based," in (tmp_path / "results.csv").read_text()


@pytest.mark.slow
def test_the_command_shows_and_takes_tracks(cli, tmp_path):
    assert ["longest-queue", FREE] in [line.split()[:2] for line in cli("list")[1].splitlines()]
    (tmp_path / "tracked.py").write_text("make = lambda env: lambda obs: 3")
    spec, saved = f"{tmp_path / 'tracked.py'}:make", plain.ROOT / "tests/stored/neural.zip"
    arguments = ["evaluate", TANDEM, "--agent", spec, "--agent", saved, "--slots", 200, "--replications", 4]
    assert "State it with --track" in cli(*arguments)[1]
    records = json.loads(cli(*arguments, "--track", f"{spec}={FREE}", "--json")[1])["results"]
    assert [record["track"] for record in records] == [FREE, BASED]


@pytest.mark.slow
def test_train_labels_its_policy_and_advises_no_flag_that_it_lacks(cli, tmp_path, monkeypatch):
    policy = load_agent("trained-field", TANDEM)
    policy.origin = {"validation_slots": 5_000}  # the final comparison gets twice that, which is too few
    monkeypatch.setattr("baselines.cli.train.Training.run", lambda self, command: policy)
    _, out, err = cli("train", TANDEM, "--steps", "2e5", "--out", tmp_path)
    assert "policy.zip uses the transition law" in out
    assert "Stopped short of the precision" in out
    assert "--budget" not in out + err
