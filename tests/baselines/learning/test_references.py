import csv

import gymnasium as gym
import numpy as np
import pytest

import baselines
from baselines import LogObservation, plot_learning, reference_curves, steady_state
from baselines.environments import model_for
from baselines.learning.references import mu_maxweight_cost
from baselines.learning.training import Training
from baselines.optimum.store import known_optimum

STARTER = ["Fig11", "CrissCrossBM", "LoadBalancer"]
CORE = [*STARTER, "Tandem", "CrissCrossBH", "Downlink2", "MakeToStock", "Reentrant6"]
FIG11 = "CRW-Fig11-v0"


@pytest.mark.parametrize("name", CORE)
def test_the_shipped_curves_have_five_seeds_and_end_between_the_optimum_and_mu_maxweight(name):
    model = model_for(f"CRW-{name}-v0")
    curves = reference_curves(model)
    assert curves.keys() == {"model-free-ppo", "shaped-ppo"} | ({"stock-ppo"} if name in STARTER else set())
    for algo, (steps, costs) in curves.items():
        assert costs.shape == (5, len(steps))
        assert steps[-1] >= (200_000 if algo == "stock-ppo" else 1_000_000)
        assert costs.min() > 0.95 * (known_optimum(model) or 0)
        assert algo == "stock-ppo" or np.median(costs[:, -1]) < (mu_maxweight_cost(model) or np.inf)


def test_the_shipped_curves_are_those_of_todays_learner():
    """An early checkpoint, as the rounding of another processor makes later ones drift apart."""
    model = model_for("CRW-CrissCrossBM-v0")
    steps, costs = reference_curves(model)["model-free-ppo"]
    learner, done = Training(model, "model-free-ppo", None, 10**6, 0, None).learner(), 0
    while done < steps[1]:
        done += learner.learn(done / 10**6)
    assert done == steps[1]
    assert steady_state(learner.policy(), model, precision=0.02).mean_cost == pytest.approx(costs[0, 1], rel=0.05)


def test_curves_belong_to_a_network_at_its_own_load():
    assert reference_curves(LogObservation(gym.make(FIG11))).keys() == reference_curves(FIG11).keys()
    assert reference_curves(gym.make(FIG11, load=0.5)) == {}


def line_of(figure, label):
    (line,) = [line for line in figure.axes[-1].lines if line.get_label() == label]
    return np.array(line.get_data())


def test_the_plot_has_the_median_over_all_seeds_and_counts_those_that_diverge():
    costs = [[np.inf, 9, 4], [np.nan, np.inf, 3], [8, 6, 5]]
    figure = plot_learning({"mine": ([11, 22, 33], costs)}, FIG11)
    np.testing.assert_array_equal(line_of(figure, "mine (3 seeds)"), [[11, 22, 33], [np.nan, 9, 4]])
    counts = {text.get_position()[0]: text.get_text() for text in figure.axes[0].texts}
    assert (counts[11], counts[22], 33 in counts) == ("2", "1", False)
    assert line_of(figure, "model-free-ppo (5 seeds)")[0, -1] >= 10**6
    assert line_of(figure, "μ-MaxWeight")[1, 0] == pytest.approx(9.58, rel=0.005)
    assert line_of(figure, "optimum")[1, 0] == pytest.approx(2.8)
    assert "Model-based: shaped-ppo, μ-MaxWeight" in figure.get_supxlabel()


def test_the_plot_takes_the_points_of_callbacks_and_the_folders_of_runs(tmp_path):
    points = [{"steps": 100, "cost": 8.0}, {"steps": 200, "cost": 4.0}, {"steps": 300, "cost": 3.0}]
    (tmp_path / "curve.csv").write_text("steps,cost,traps\n52,900,100\n104,10,0\n208,6,0\n")
    figure = plot_learning({"one": points, "folder": tmp_path, "both": [points, tmp_path]}, FIG11)
    np.testing.assert_array_equal(line_of(figure, "one")[1], [8, 4, 3])
    np.testing.assert_array_equal(line_of(figure, "folder")[1], [np.nan, 10, 6])
    np.testing.assert_array_equal(line_of(figure, "both (2 seeds)"), [[100, 200, 208], [9, 5, 5]])


@pytest.mark.parametrize("curve", [[], [[]], ([1, 2], [3]), 5, "no/such/folder", [{"cost": 1}], ([-1], [2])])
def test_a_curve_of_another_form_is_refused_by_name(curve):
    with pytest.raises(ValueError, match="Cannot plot the curve 'mine'"):
        plot_learning({"mine": curve}, FIG11)


def test_the_callback_logs_the_true_cost_and_leaves_the_training_as_it_was(sb3, tmp_path):
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.logger import configure

    def trained(watched):
        envs = sb3.common.vec_env.VecNormalize(baselines.make_sb3_vec_env(FIG11, 4))
        agent = MaskablePPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0)
        agent.set_logger(configure(str(tmp_path), ["csv"] if watched else []))
        callback = baselines.CostCallback(envs, every=100, slots=8_000) if watched else None
        agent.learn(128, callback).logger.close()
        return agent, callback

    agent, callback = trained(True)
    assert np.array_equal(agent.policy.parameters_to_vector(), trained(False)[0].policy.parameters_to_vector())
    assert [point["steps"] for point in callback.curve] == [100, 128]
    rows = [row for row in csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()) if row["cost/mean"]]
    assert [float(row["cost/mean"]) for row in rows] == [point["cost"] for point in callback.curve]
    assert float(rows[0]["reference/optimum"]) == pytest.approx(2.8)


def test_the_callbacks_cost_and_gaps_are_those_of_the_agent(sb3):
    from stable_baselines3.common.logger import Logger

    callback = baselines.CostCallback(FIG11)
    for name in ("trained-field", "mu-maxweight"):
        callback.model = baselines.load_agent(name, FIG11)
        callback.model.logger, callback.num_timesteps = Logger(None, []), callback.num_timesteps + 1
        callback.on_training_end()
    best, usual = callback.curve
    assert (best["cost"], usual["cost"]) == pytest.approx((2.8, 9.58), rel=0.03)
    assert (best["gap_to_optimum"], best["gap_to_mu_maxweight"]) == pytest.approx((0, 2.8 / 9.58 - 1), abs=0.03)
    assert (usual["gap_to_optimum"], usual["gap_to_mu_maxweight"]) == pytest.approx((9.58 / 2.8 - 1, 0), abs=0.1)
