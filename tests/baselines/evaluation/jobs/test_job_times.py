"""`job_times` with every kind of agent, network and bad input."""

import csv
import json
import math
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import plain_extended
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crw_gym
from baselines import MuMaxWeight, Priority, Random, RulePolicy, evaluate, job_times
from baselines.environments import model_of
from baselines.evaluation.jobs.cohort import Cohort, check_law
from baselines.evaluation.jobs.fused import WatchedRollout
from baselines.evaluation.jobs.tally import bin_edges, num_bins
from baselines.evaluation.rollout import journal
from crw_gym import Network
from crw_gym.env import shortcuts
from crw_gym.env.model import Model
from crw_gym.law.state import LAWS
from crw_gym.network.catalogue import CATALOGUE

TANDEM = "CRW-Tandem-v0"
SHORT = {"slots": 1_500, "warmup": 200, "replications": 3, "seed": 5}


def figures(times):
    distributions = [times.sojourn, *times.wait.values(), *times.sojourn_from.values()]
    return np.array([[d.count, d.lost, d.unfinished, *d.mean, *d.within(3), *d.quantile(0.9)] for d in distributions])


def quietly(agent, env, **run):
    """For runs that are too short, or agents too poor, to see every job leave."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The load is|Some jobs were still|The agent is diverging|.*can never run")
        return job_times(agent, env, **run)


def assert_same(one, other):
    np.testing.assert_array_equal(figures(one), figures(other))
    np.testing.assert_array_equal(one.costs, other.costs)


class Unknown(gym.Wrapper):
    """A wrapper that has to be stepped."""


def test_every_kind_of_run_gives_the_same_times_and_the_costs_of_evaluate():
    policy = Priority(TANDEM)
    fused = job_times(policy, TANDEM, **SHORT)
    np.testing.assert_array_equal(fused.costs, evaluate(policy, TANDEM, **SHORT).costs)
    assert_same(job_times(lambda obs: 3, TANDEM, **SHORT), fused)
    assert_same(job_times(lambda obs: 3, Unknown(gym.make(TANDEM)), **SHORT), fused)
    assert_same(job_times(policy, gym.vector.VectorWrapper(gym.make_vec(TANDEM, 2)), **SHORT), fused)
    with shortcuts.switched_off(*shortcuts.SHORTCUTS):
        assert_same(job_times(policy, TANDEM, **SHORT), fused)


QUICK_IDS = ["CRW-Reentrant6-v0"]


@pytest.mark.parametrize(
    "env", [pytest.param(env, marks=[] if env in QUICK_IDS else [pytest.mark.slow]) for env in CATALOGUE]
)
def test_a_compiled_policy_has_the_times_that_its_predict_has(env):
    class Batched:
        predict = staticmethod((policy := MuMaxWeight(env)).predict)

    fused = quietly(Batched.policy, env, **SHORT)
    np.testing.assert_array_equal(fused.costs, evaluate(Batched.policy, env, **SHORT).costs)
    assert_same(quietly(Batched(), env, **SHORT), fused)


@pytest.mark.slow
def test_the_times_depend_neither_on_the_threads_nor_on_the_size_of_the_journal(monkeypatch):
    monkeypatch.setenv("CRW_GYM_THREADS", "1")
    usual = job_times(Priority(TANDEM), TANDEM, **SHORT)
    monkeypatch.setenv("CRW_GYM_THREADS", "2")
    monkeypatch.setattr(journal, "_MOST_MOVES", 40)
    assert_same(job_times(Priority(TANDEM), TANDEM, **SHORT), usual)


@pytest.mark.slow
def test_a_randomised_policy_keeps_its_trajectory():
    agent = Random(env := "CRW-CrissCrossIL-v0", seed=3)
    np.testing.assert_array_equal(quietly(agent, env, **SHORT).costs, evaluate(agent, env, **SHORT).costs)


@pytest.mark.slow
def test_a_rule_that_is_wrong_when_compiled_is_run_again_in_python():
    def rule(x):
        return [(x[0] > 0) + (x[0] > 1) < 2, 1]  # NumPy adds booleans by `or`, and Numba as numbers

    with pytest.warns(UserWarning, match="when Numba compiles it"):
        times = job_times(RulePolicy(TANDEM, rule), TANDEM, **SHORT)
    assert_same(times, job_times(Priority(TANDEM), TANDEM, **SHORT))


@pytest.mark.slow
def test_a_model_of_sb3_under_its_normalisation(sb3):
    from stable_baselines3.common.vec_env import VecNormalize

    from baselines import make_sb3_vec_env

    env = "CRW-CallCentre-v0"
    model = sb3.PPO("MlpPolicy", VecNormalize(make_sb3_vec_env(env, 2)), n_steps=32, seed=0).learn(64)
    np.testing.assert_array_equal(quietly(model, env, **SHORT).costs, evaluate(model, env, **SHORT).costs)


def test_the_jobs_that_a_reset_discards_are_reported():
    env = gym.wrappers.TimeLimit(Unknown(gym.make(TANDEM).unwrapped), 100)
    with pytest.warns(UserWarning, match="A wrapper took .* jobs away"):
        times = job_times(lambda obs: 3, env, **SHORT)
    assert (times.settled, times.sojourn.unfinished) == (False, 0)
    assert times.sojourn.mean.value < 100 / 30


def test_a_wrapper_that_changes_the_network_is_refused():
    class Lighter(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"load": 0.3})

    with pytest.raises(ValueError, match="replaced the network"):
        job_times(lambda obs: 3, Lighter(gym.make(TANDEM)), **SHORT)


@st.composite
def tangles(draw):
    """Joins, forks and batches that compete for a few queues, with one stream of arrivals and one kind of token."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    B, exclusive = np.zeros((4, 4), int), bool(random.integers(2))
    for column, first in zip(B.T, [0, *random.integers(3, size=3)], strict=True):
        column[:] = random.choice([-1, 0, 0, 0, 1], 4) * (np.arange(4) > first)
        column[first] = -random.choice([1, 1, 2])
    return Network(
        *(B, np.eye(4), [0.3, 0, 0, 0]),
        service_rates=0.4,
        events="exclusive" if exclusive else "independent",
        servers=random.choice([1, 3], 4),
        preemptive=(random.random(4) < 0.8).tolist(),
        batches={j: {1: 0.5, 3: 0.5} for j in range(4) if random.random() < 0.4},
        stages={j: 2 for j in range(4) if random.random() < 0.3},
        initial=[0, 0, 0, 5],
    )


@settings(max_examples=25)
@given(plain_extended.networks() | tangles(), st.sampled_from(LAWS))
def test_as_many_jobs_are_followed_as_the_law_has_packets(network, law):
    try:
        check_law(model := Model(network, law=law))
    except ValueError:
        model = Model(network)
    cohort = Cohort(model, [0], range(1, 1_000), 1_000)
    rollout, (jobs,), m = WatchedRollout(Priority(model), model, [0], cohort), cohort._jobs, network.num_queues
    for _ in range(20):
        rollout.run(37)
        lengths = jobs.lines.rings["tail"] - jobs.lines.rings["head"]
        followed = lengths[:m] + np.bincount(jobs.routes.takes.row, lengths[2 * m :], m)
        np.testing.assert_array_equal(followed, rollout.states[0, :m] * network.holds_jobs)


def assert_littles_law(network):
    """The sojourns add up to the area under the number of jobs, apart from the jobs at the two ends of the run."""
    run = {"slots": 10_000, "warmup": 1_000, "replications": 2}
    agent = Priority(network)
    times, result = quietly(agent, network, **run), evaluate(agent, network, **run)
    total = times.sojourn.count * times.sojourn.mean.value * network.event_rate if times.sojourn.count else 0
    area = 20_000 * result.mean_queues @ network.holds_jobs
    if not times.problems and times.sojourn.count:
        assert total == pytest.approx(area, rel=times.sojourn.quantile(0.99).value * network.event_rate / 5_000)


@settings(max_examples=8)
@given(plain_extended.networks())
def test_littles_law_holds_on_mixtures_of_features(network):
    patient = network.replace(
        abandonment=0, loss_cost=0, initial=0, abandon_to=None
    )  # the stay of a lost job is not timed
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The load is|.*can never run")
        assert_littles_law(patient)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from(["reentrant", "parallel", "downlink", "multihop"]), st.integers(3, 6), st.integers(100, 999))
def test_littles_law_holds_on_generated_networks(family, size, seed):
    assert_littles_law(crw_gym.random_network(family, size, seed, load=0.5))


@pytest.mark.parametrize("law", ["reflected", "constrained"])
def test_a_law_that_cannot_be_followed_is_refused_with_the_reason(law):
    env = gym.make("CRW-Fig11-v0", law=law)
    with pytest.raises(ValueError, match=f"Under law='{law}'.*Use law='buffered'"):
        job_times(Priority(env), env)


def test_a_closed_network_has_waits_and_no_sojourns():
    network = Network([[-1, 1], [1, -1]], np.eye(2), 0, service_rates=1, initial=[3, 0], events="exclusive")
    times = job_times(Priority(network), network, slots=20_000)
    assert times.wait[0].mean.value == pytest.approx(1, rel=0.02)  # a job finds 0, 1 or 2 others with equal chances
    assert (math.isnan(times.sojourn.mean.value), times.sojourn.count, len(times.sojourn_from)) == (True, 0, 0)


def test_a_starved_class_is_reported_and_the_other_keeps_its_times():
    network = Network(-np.eye(2), np.ones((1, 2)), [0.7, 0.5], service_rates=[0.2, 1])
    with pytest.warns(UserWarning, match="The load is"), pytest.warns(UserWarning, match="diverging.*still there"):
        times = job_times(Priority(network), network, slots=10_000, warmup=0, replications=2)
    assert times.diverging
    assert "diverging" in str(times)
    assert times.sojourn_from[1].mean == (1, 0)
    assert times.wait[0].mean.ci95 == times.wait[0].quantile(0.99).value == math.inf
    assert times.plot().axes


def test_the_memory_does_not_grow_with_the_run_even_if_it_diverges():
    def peak(network, slots):
        tracemalloc.start()
        times = quietly(Priority(network), network, slots=slots, replications=2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return times, most

    stable, overloaded = (Network(-np.eye(1), np.eye(1), rate, service_rates=0.5) for rate in (0.3, 1))
    _, usual = peak(stable, 1_000)
    assert peak(stable, 2 * 10**6)[1] < usual + 10**6
    times, most = peak(overloaded, 10**11)
    assert most < usual + 10**6
    assert (times.diverging, times.sojourn.count) == (True, 0)
    assert "jobs, so the run was stopped" in str(times)


@given(st.integers(0, 10**13))
def test_there_is_a_narrow_bin_for_every_time(longest):
    edges = bin_edges(num_bins(longest))
    assert edges[-1] > longest
    assert (np.diff(edges) >= 1).all()
    assert (np.diff(edges) <= np.maximum(edges[:-1] / 128, 1)).all()


@pytest.fixture(scope="module")
def times():
    return job_times(Priority(TANDEM), TANDEM, **SHORT)


@pytest.mark.parametrize("p", [0, 1, 99, -0.1, math.nan, "0.5", True, None])
def test_a_quantile_outside_the_unit_interval_is_refused(times, p):
    with pytest.raises(ValueError, match="strictly between 0 and 1, got"):
        times.sojourn.quantile(p)


def test_other_bad_input_is_refused(times):
    with pytest.raises(ValueError, match=r"t must be a time of at least 0.*-1"):
        times.sojourn.within(-1)
    with pytest.raises(ValueError, match=r"'q1'.*'Q1'"):
        times.wait["q1"]
    with pytest.raises(KeyError, match="'Q2' is not one at which jobs enter"):
        times.sojourn_from["Q2"]
    with pytest.raises(ValueError, match="replications"):
        job_times(Priority(TANDEM), TANDEM, replications=1_001)
    crowded = model_of(TANDEM).network.replace(initial=10**9)
    with pytest.raises(ValueError, match="starts with 2,000,000,000 jobs"):
        job_times(Priority(crowded), crowded)


def test_an_interval_is_not_made_up_without_the_data_for_it(times):
    assert times.sojourn.quantile(0.9999).ci95 == math.inf
    single = job_times(Priority(TANDEM), TANDEM, **SHORT | {"replications": 1})
    assert all(math.isnan(found.ci95) for found in (single.sojourn.mean, single.sojourn.quantile(0.5)))


def test_the_table_and_the_plot_show_every_queue(times):
    assert all(text in str(times) for text in ("wait in Q1", "wait in Q2", str(times.sojourn.mean), "model-free"))
    waits, sojourns = times.plot().axes
    assert (len(waits.lines), len(sojourns.lines), waits.get_yscale()) == (2, 1, "log")
    t, share = waits.lines[1].get_xydata()[50]
    assert share == times.wait["Q2"].tail(t).value


def test_the_command_prints_and_writes_the_times(cli, times, tmp_path):
    run = [f"--{name}={value}" for name, value in SHORT.items()]
    command = ["evaluate", TANDEM, "--agent", "priority", *run, "--job-times", "--within", "0.5", "--within", "2"]
    status, out, _ = cli(*command, "--out", tmp_path / "times.csv")
    assert (status, "within 0.5" in out, str(times.wait["Q2"].within(2)) in out) == (0, True, True)
    (row,) = csv.DictReader((tmp_path / "times.csv").read_text().splitlines())
    assert (float(row["wait[Q2].within(0.5)"]), float(row["wait[Q2].within(0.5)_ci95"])) == times.wait["Q2"].within(0.5)
    content = json.loads(cli(*command, "--json")[1])
    value, ci95 = times.sojourn.quantile(0.95)
    figure = {"time": "sojourn", "queue": None, "statistic": "quantile", "at": 0.95, "value": value, "ci95": ci95}
    assert figure in content["results"][0]["job_times"]["figures"]
    assert content["settings"]["job_times"] == SHORT | {"within": [0.5, 2]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--within 1", "Add --job-times"),
        ("--job-times --within soon", "got 'soon'"),
        ("--job-times --within=-1", "got '-1'"),
        ("--job-times --set law=reflected", "Use law='buffered'"),
    ],
)
def test_the_command_refuses_bad_flags(cli, flags, message):
    status, _, error = cli("evaluate", TANDEM, *flags.split())
    assert (status, message in error) == (2, True)
