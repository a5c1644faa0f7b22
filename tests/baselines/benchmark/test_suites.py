import pytest

from baselines import leaderboard, suite
from crw_gym.network.description import digest

STARTER = ["Fig11", "CrissCrossBM", "LoadBalancer"]
CORE = [*STARTER, "Tandem", "CrissCrossBH", "Downlink2", "MakeToStock", "Reentrant6"]


@pytest.mark.parametrize(("name", "networks"), [("starter", STARTER), ("core", CORE)])
def test_a_suite_of_the_catalogue_never_changes(name, networks):
    assert [(key, env.spec.id) for key, env in suite(name).items()] == [(f"CRW-{n}-v0",) * 2 for n in networks]


def test_the_unseen_suite_never_changes():
    envs = {name: env.unwrapped for name, env in suite("unseen").items()}
    assert list(envs)[::5] == ["reentrant-4-seed0", "parallel-8-seed5", "downlink-12-seed10", "multihop-20-seed15"]
    assert {(env.model.encoding, round(env.load, 9)) for env in envs.values()} == {("scores", 0.8)}
    assert digest({name: env.network.description for name, env in envs.items()}) == "ad49945689e427527c470e51"


@pytest.mark.slow
def test_a_leaderboard_takes_a_suite():
    board = leaderboard(envs := suite("starter"), ["maxweight"], slots=100, replications=2)
    assert [record["env"] for record in board.records] == list(envs)


def test_an_unknown_suite_is_refused():
    with pytest.raises(ValueError, match=r"Unknown suite 'Core'\. Did you mean 'core'"):
        suite("Core")
