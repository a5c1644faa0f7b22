"""The tuned MaxWeight agents, and the settings that ship for the catalogue."""

import pytest

from baselines import evaluate, load_agent
from baselines.agents import tuned
from baselines.environments import model_for, model_of
from crw_gym.network.catalogue import CATALOGUE


@pytest.mark.parametrize("family", ["maxweight", "mu-maxweight", "h-maxweight"])
def test_tuning_finds_the_better_tie_rule_that_ships(family, monkeypatch):
    shipped = load_agent(f"{family}-tuned", "CRW-Fig11-v0").tuning
    monkeypatch.setattr(tuned, "_shipped", dict)
    agent = load_agent(f"{family}-tuned", "CRW-Fig11-v0")
    assert agent.tuning == shipped
    assert shipped["ties"] == "serve"
    assert evaluate(agent, "CRW-Fig11-v0").mean_cost < 5.6


def test_no_shipped_setting_is_missing_or_out_of_date():
    keys = {(entry["env"], entry["agent"]): entry["key"] for entry in tuned.shipped_entries()}
    assert keys.keys() >= {(env, name) for env in CATALOGUE for name in tuned.FAMILIES if name.endswith("-tuned")}
    models = {env: model_of(env) for env in CATALOGUE}
    assert keys == {(env, name): tuned.settings_key(name, models[env]) for env, name in keys}


@pytest.mark.parametrize("name", ["mu-maxweight-tuned", "mu-maxweight-fluid"])
@pytest.mark.parametrize("change", [{"load": 0.8}, {"costs": [1, 2]}, {"cost_function": "quadratic"}])
def test_another_problem_is_tuned_anew(monkeypatch, name, change):
    monkeypatch.setattr(tuned, "tuned", lambda *arguments: "tuned anew")
    assert load_agent(name, "CRW-Tandem-v0").tuning["theta"] > 0
    assert load_agent(name, model_for("CRW-Tandem-v0", **change)) == "tuned anew"


@pytest.mark.slow
def test_tuning_finds_the_shipped_settings_of_the_fluid_h0_again(monkeypatch):
    shipped = load_agent("mu-maxweight-fluid", "CRW-CrissCrossBH-v0").tuning
    monkeypatch.setattr(tuned, "_shipped", dict)
    assert load_agent("mu-maxweight-fluid", "CRW-CrissCrossBH-v0").tuning == shipped
