import sys

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import LogObservation, load_agent, make_sb3_vec_env, steady_state, train
from baselines.environments import model_for
from baselines.learning.inputs import Inputs
from baselines.learning.samples import Probe, visit
from crw_gym import Network

MIXED = plain.ROOT / "tests/stored/network-2.yaml"
CRISS_CROSS = "CRW-CrissCrossBM-v0"


@pytest.fixture
def deep(sb3):
    from baselines.learning import deep

    return deep


@pytest.mark.slow
def test_maskable_ppo_nears_the_published_optimum_and_resumes(sb3, tmp_path):
    train(CRISS_CROSS, "maskable-ppo", steps=100_000, out=tmp_path)
    agent = train(CRISS_CROSS, "maskable-ppo", steps=400_000, out=tmp_path)
    assert steady_state(agent, CRISS_CROSS).mean_cost < 1.02 * 2.829  # MaxWeight costs 17% more


@pytest.mark.parametrize(
    ("algo", "network", "actions"),
    [
        ("maskable-ppo", CRISS_CROSS, "resource"),
        pytest.param("ppo", CRISS_CROSS, "scores", marks=pytest.mark.slow),
        pytest.param("ppo", CRISS_CROSS, "index", marks=pytest.mark.slow),
        pytest.param("maskable-ppo", MIXED, "index", marks=pytest.mark.slow),
        pytest.param("dqn", MIXED, "index", marks=pytest.mark.slow),
        ("dqn", CRISS_CROSS, "index"),
    ],
    ids=lambda value: getattr(value, "stem", value),
)
def test_an_exported_network_plays_what_sb3_would(deep, algo, network, actions, tmp_path):
    model = model_for(network, actions=actions)
    learner = deep.DeepLearner(model, algo, 0, None)
    learner.learn(0)
    learner.policy().save(tmp_path / "p.zip")
    agent = load_agent(tmp_path / "p.zip", model)
    states = np.vstack(visit(agent, [0, 1], 100)[0].states)
    probe = Probe(
        model, states[states[:, : model.network.num_queues] @ ~model.network.bounded <= agent.arrays["radius"]]
    )
    masks = {"action_masks": probe.masks} if algo == "maskable-ppo" else {}
    expected = learner.sb3.predict(Inputs(model.network)(probe.observations), deterministic=True, **masks)[0]
    assert len(expected) > 10
    assert np.array_equal(agent.control(probe.observations), probe.play(expected)[0])


def test_a_checkpoint_of_plain_maskable_ppo_goes_on_with_its_policy(deep):
    import torch
    from sb3_contrib import MaskablePPO

    env, obs = LogObservation(gym.make(CRISS_CROSS)), np.array(list(np.ndindex(5, 5, 5))) + 1
    old = MaskablePPO("MlpPolicy", env, policy_kwargs={"net_arch": [64, 64], "activation_fn": torch.nn.ReLU}, seed=0)
    state = {name: value.numpy() for name, value in old.policy.state_dict().items()} | {"rounds": np.array(7)}
    learner = deep.DeepLearner(model_for(CRISS_CROSS), "maskable-ppo", 0, state)
    assert np.array_equal(learner.policy().predict(obs)[0], old.predict(np.log1p(obs), deterministic=True)[0])
    assert learner.learn(0.5) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "barred"),
    [({}, True), ({"costs": [1, 2, 1]}, False), ({"capacity": {1: 3}}, False), ({"activity_costs": [0, 1, 0]}, False)],
)
def test_a_station_is_kept_from_idling_only_where_that_cannot_pay(deep, change, barred):
    C = np.array([[1, 0, 1], [0, 1, 0]])
    line = Network(np.eye(3, k=-1) - np.eye(3), C, [0.3, 0, 0], events="exclusive", **change)
    learner = deep.DeepLearner(model_for(line, actions="resource"), "maskable-ppo", 0, None)
    learner.learn(0)
    x = np.array(list(np.ndindex(4, 3, 6)))
    assert np.array_equal(learner.policy().control(x) @ C.T, x @ C.T > 0) == barred


def test_the_critic_knows_what_a_service_is_worth_in_a_single_queue(deep):
    from baselines import MaxWeight
    from baselines.learning.deep.critic import Critic

    model = model_for(Network([[-1]], [[1]], [0.4], service_rates=[0.6], events="exclusive"))
    critic, (segment, _) = Critic(model), visit(MaxWeight(model), range(16), 1_024)
    critic.update(segment.states, segment.controls)
    x = np.arange(1, 8)[:, None]
    saving = critic.ahead(x, np.zeros_like(x)) - critic.ahead(x, np.ones_like(x))
    np.testing.assert_allclose(saving, 0.6 * x[:, 0] / (0.6 - 0.4), rtol=0.05)  # h(x) = x(x + 1) / 2(μ - α)


def test_choices_are_sb3s_masked_distribution(deep):
    import torch
    from sb3_contrib.common.maskable.distributions import MaskableMultiCategoricalDistribution

    from baselines.learning.deep.parts import Choices

    torch.manual_seed(0)
    logits, masks = torch.randn(1, 7).repeat(20_000, 1), np.tile([0, 1, 1, 0, 1, 0, 1], (20_000, 1)).astype(bool)
    ours, theirs = Choices([2, 4, 1], (3,)), MaskableMultiCategoricalDistribution([2, 4, 1])
    for distribution in ours, theirs:
        distribution.proba_distribution(logits).apply_masking(masks)
    actions = ours.sample()
    for read in (lambda d: d.log_prob(actions), lambda d: d.entropy(), lambda d: d.mode()):
        np.testing.assert_allclose(read(ours), read(theirs), atol=1e-5)
    kinds, counts = actions.unique(dim=0, return_counts=True)
    assert kinds.tolist() == [[1, 0, 0], [1, 2, 0]]
    assert counts[0].item() / 20_000 == pytest.approx(logits[0, [2, 4]].softmax(0)[0].item(), abs=0.015)


def test_the_advantage_goes_under_a_users_own_class(deep, sb3, tmp_path):
    class Mine(deep.ExpectedAdvantage, sb3.PPO):
        pass

    envs = make_sb3_vec_env("CRW-CrissCrossIL-v0", 64)
    model = Mine("MlpPolicy", envs, n_steps=32, batch_size=512, learning_rate=3e-3, vf_coef=0, seed=0).learn(20_000)
    model.save(tmp_path / "mine.zip")
    actions = Mine.load(tmp_path / "mine.zip").predict(np.eye(3), deterministic=True)[0]
    assert envs.model.controls[actions].diagonal().all()  # from a random start, it learns to serve a lone packet
    with pytest.raises(ValueError, match="features extractor"):
        Mine("MlpPolicy", sb3.common.vec_env.VecFrameStack(envs, 2)).learn(1)
    with pytest.raises(ValueError, match="features extractor"):
        Mine("MlpPolicy", sb3.common.vec_env.VecNormalize(envs)).learn(1)


def test_without_the_extra_the_error_names_the_command(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    status, _, err = cli("train", "CRW-Tandem-v0", "--algo", "ppo", "--out", tmp_path)
    assert (status, 'pip install ".[rl]"' in err) == (2, True)


@pytest.fixture
def expected_ppo(sb3):
    from sb3_contrib import MaskablePPO

    from baselines.learning.deep import ExpectedAdvantage

    class Mine(ExpectedAdvantage, MaskablePPO):
        def __init__(self, env, **settings):
            super().__init__("MlpPolicy", env, n_steps=16, batch_size=16, seed=0, **settings)

    return Mine


def test_expected_advantage_calls_back_at_each_step_and_follows_set_env(expected_ppo, sb3, tmp_path):
    model = expected_ppo(make_sb3_vec_env("CRW-CrissCrossIL-v0", 4))
    model.learn(128, callback=sb3.common.callbacks.CheckpointCallback(8, str(tmp_path)))
    assert {file.name for file in tmp_path.iterdir()} == {f"rl_model_{steps}_steps.zip" for steps in (32, 64, 96, 128)}
    model.set_env(make_sb3_vec_env("CRW-CrissCrossIL-v0", 4, load=1e-6))
    assert not model.simulate()[0].any()


def test_expected_advantage_honours_ent_coef_and_use_masking(expected_ppo):
    def weights(use_masking=True, **settings):
        model = expected_ppo(make_sb3_vec_env("CRW-CrissCrossIL-v0", 4), **settings)
        return model.learn(64, use_masking=use_masking).policy.parameters_to_vector().tolist()

    assert weights(ent_coef=1) != weights() == weights() != weights(use_masking=False)


def test_expected_advantage_refuses_what_it_cannot_honour(expected_ppo):
    from sb3_contrib import RecurrentPPO
    from sb3_contrib.common.wrappers import ActionMasker

    def masked(limit):
        def masks(env):
            return env.unwrapped.action_masks() & [True, True, env.unwrapped.engine.rows.x.sum() < limit, True]

        return ActionMasker(gym.make("CRW-Tandem-v0"), masks)

    expected_ppo(masked(np.inf)).learn(16)
    with pytest.raises(ValueError, match="cannot honour ActionMasker"):
        expected_ppo(masked(30)).learn(16)
    recurrent = type("Recurrent", (expected_ppo.__mro__[1], RecurrentPPO), {})
    with pytest.raises(ValueError, match="recurrent policy"):
        recurrent("MlpLstmPolicy", "CRW-Tandem-v0").learn(1)
