"""The times of jobs against queueing theory, and against Ciw."""

import math

import numpy as np
import pytest
from scipy import stats

from baselines import Estimate, Priority, RulePolicy, job_times
from crw_gym.network.files.reading import from_document


def network_of(queues, activities, resources=None, events="exclusive", **more):
    document = {"events": events, "queues": queues, "activities": activities, **more}
    return from_document(document | ({"resources": resources} if resources else {}))


def times_of(*description, slots=200_000, seed=0, **more):
    network = network_of(*description, **more)
    return job_times(Priority(network, network.activity_names), network, slots=slots, warmup=slots // 10, seed=seed)


def assert_agrees(estimate, exact, precision=0.05):
    """The value is within two half-widths, which is four standard errors, and the interval is narrow."""
    assert abs(estimate.value - exact) <= 2 * estimate.ci95 + 1e-12 <= 2 * precision * exact + 1e-12


def serve(queue="jobs", rate=1, **keys):
    return {"from": queue, "to": "exit", "rate": rate, **keys}


MM1 = {"jobs": {"arrival_rate": 1.4}}, {"serve": serve(rate=2)}


def test_an_mm1_queue_has_an_exponential_sojourn_and_an_atom_at_no_wait():
    times = times_of(*MM1)
    assert_agrees(times.sojourn.mean, 1 / 0.6)
    for p in (0.01, 0.5, 0.99):  # the first is far less than a slot, which counting slots could never give
        assert_agrees(times.sojourn.quantile(p), -math.log(1 - p) / 0.6)
    for t in (0, 0.1, 3):
        assert_agrees(times.wait["jobs"].within(t), 1 - 0.7 * math.exp(-0.6 * t))
    assert times.wait["jobs"].quantile(0.25) == times.sojourn.within(0) == (0, 0)
    assert times.sojourn_from["jobs"].mean == times.sojourn.mean
    assert times.settled


def test_a_tandem_has_the_sum_of_two_exponential_sojourns():
    times = job_times(Priority("CRW-Tandem-v0"), "CRW-Tandem-v0", slots=600_000)
    for t in (0.5, 1.5, 3):  # the rates are 11 - 9 and 10 - 9
        assert_agrees(times.sojourn.within(t), (1 - math.exp(-t)) ** 2)
    assert_agrees(times.sojourn.quantile(0.9), -math.log(1 - math.sqrt(0.9)))
    assert_agrees(times.wait["Q2"].mean, 0.9)


def test_a_slotted_queue_has_a_geometric_sojourn():
    times = times_of({"jobs": {"arrival_rate": 0.3}}, {"serve": serve(rate=0.5)}, events="independent")
    sojourn = stats.geom((0.5 - 0.3) / (1 - 0.3))
    assert_agrees(times.sojourn.mean, sojourn.mean())
    assert_agrees(times.wait["jobs"].mean, sojourn.mean() - 1 / 0.5)
    for t in (1, 2.5, 10):
        assert_agrees(times.sojourn.within(t), sojourn.cdf(t))
    assert [times.sojourn.quantile(p).value for p in (0.2, 0.6, 0.99)] == sojourn.ppf([0.2, 0.6, 0.99]).tolist()


def test_long_slotted_times_are_right_although_they_share_bins():
    times = times_of({"jobs": {"arrival_rate": 0.001}}, {"serve": serve(rate=0.004)}, events="independent", slots=10**6)
    sojourn = stats.geom(0.003 / 0.999)
    assert_agrees(times.sojourn.quantile(0.9), sojourn.ppf(0.9))
    assert_agrees(times.sojourn.within(700), sojourn.cdf(700))


def test_the_jobs_that_are_left_at_the_end_do_not_shorten_the_tails():
    network = network_of({"jobs": {"arrival_rate": 0.8}}, {"serve": serve()})
    times = job_times(Priority(network), network, slots=10, warmup=1_000, replications=1_000)  # a mean stay is 9 slots
    assert_agrees(times.sojourn.mean, 5, 0.1)
    assert_agrees(times.sojourn.tail(10), math.exp(-2), 0.2)


def test_the_waits_of_a_pool_are_those_of_erlang_c():
    calls = {"calls": {"arrival_rate": 8.5, "cost": 0, "waiting_cost": 3}}
    times = times_of(calls, {"answer": serve("calls")}, {"desk": {"activities": ["answer"], "servers": 10}})
    assert_agrees(times.wait["calls"].within(0), 0.4701)
    assert_agrees(times.wait["calls"].within(0.25), 0.6358)
    assert_agrees(times.wait["calls"].quantile(0.95), 1.5737)
    # The sojourn adds an exponential service, so it tests that a random one of the calls in service ends.
    assert_agrees(times.sojourn.tail(3), 0.4701 * math.exp(-3) + 0.5299 * (3 * math.exp(-3) - 2 * math.exp(-4.5)))


def priority_queue(**clerk):
    queues = {"urgent": {"arrival_rate": 0.3, "cost": 4}, "routine": {"arrival_rate": 0.2}}
    activities = {"rush": serve("urgent"), "plod": serve("routine", 0.5)}
    return times_of(queues, activities, {"clerk": {"activities": ["rush", "plod"], **clerk}})


def test_priorities_without_preemption_follow_cobhams_formula():
    times = priority_queue(preemptive=False)
    assert_agrees(times.wait["urgent"].mean, 1.1 / 0.7)
    assert_agrees(times.wait["routine"].mean, 1.1 / (0.7 * 0.3))
    assert_agrees(times.sojourn_from["routine"].mean, 1.1 / (0.7 * 0.3) + 2)


def test_under_preemption_the_wait_ends_at_the_first_start():
    times = priority_queue()
    assert_agrees(times.wait["urgent"].mean, 0.3 / 0.7)
    assert_agrees(times.wait["routine"].mean, 1.1 / (0.7 * 0.3))
    assert_agrees(times.sojourn_from["routine"].mean, 1.1 / (0.7 * 0.3) + 2 / 0.7)


def test_blocked_jobs_count_against_within_and_not_in_the_mean():
    times = times_of({"jobs": {"arrival_rate": 1, "capacity": 2}}, {"serve": serve()}, slots=50_000)
    wait = times.wait["jobs"]  # an arrival finds 0, 1 or 2 jobs, each with probability 1/3
    assert_agrees(wait.within(1), (2 - math.exp(-1)) / 3)
    assert_agrees(wait.within(math.inf), 2 / 3)
    assert_agrees(wait.mean, 0.5)
    assert_agrees(wait.quantile(0.75), math.log(2))
    assert_agrees(times.sojourn.lost_share, 1 / 3)


def test_a_random_one_of_the_waiting_jobs_abandons():
    times = times_of({"jobs": {"arrival_rate": 2, "abandonment": 1, "capacity": 14}}, {"serve": serve()})
    # A job that finds n others gets to the server with probability 1 / (n + 1), after times of rates 2, ..., n + 1.
    found = np.arange(14)
    served = stats.poisson(2).pmf(found) / (found + 1)
    waits = np.cumsum(1 / (found + 1)) - 1
    assert_agrees(times.wait["jobs"].within(math.inf), served.sum())
    assert_agrees(times.wait["jobs"].mean, served @ waits / served.sum())


def test_a_job_that_abandons_for_another_queue_keeps_its_age_and_its_origin():
    queues = {"first": {"arrival_rate": 0.1, "abandonment": 0.5, "abandon_to": "second"}, "second": {}}
    times = times_of(queues, {"serve": serve("second")}, {"desk": {"activities": ["serve"], "servers": 5}},
                     events="independent", slots=20_000)  # fmt: skip
    assert_agrees(times.sojourn_from["first"].within(3), stats.geom(0.5).cdf(2))
    assert times.wait["first"].within(100).value == times.wait["second"].mean.value == times.sojourn.lost == 0


def test_the_jobs_of_a_pool_keep_to_their_servers_if_services_have_stages():
    desk = {"desk": {"activities": ["serve"], "servers": 30}}
    times = times_of({"jobs": {"arrival_rate": 0.9}}, {"serve": serve(rate=0.25, stages=4)}, desk,
                     events="independent", slots=2_000)  # fmt: skip
    assert (times.sojourn.within(3).value, times.sojourn.within(4).value) == (0, 1)


def test_a_join_has_the_age_of_its_oldest_job_and_stock_is_no_job():
    queues = {"orders": {"arrival_rate": 0.01}, "left": {}, "right": {}, "a": {}, "b": {}, "parts": {"capacity": 3}}
    activities = {
        "fork": {"from": "orders", "to": ["left", "right"]},
        "slow": {"from": "left", "to": "a", "rate": 0.2, "stages": 5},
        "fast": {"from": "right", "to": "b"},
        "join": {"from": ["a", "b", "parts"], "to": "exit"},
        "make": {"to": "parts"},
    }
    times = times_of(queues, activities, events="independent", slots=20_000)
    assert (times.sojourn.within(6).value, times.sojourn.quantile(0.9).value) == (0, 7)
    assert (times.wait["a"].quantile(0.9).value, times.wait["b"].quantile(0.9).value) == (0, 4)
    assert times.sojourn.count == times.wait["orders"].count
    assert (list(times.sojourn_from), "parts" in times.wait) == (["orders"], False)


def test_a_batch_takes_its_jobs_in_order():
    queues = {"jobs": {"arrival_rate": 1 / 4, "arrival_stages": 4, "arrival_batch": 5}}
    times = times_of(queues, {"serve": serve(batch=2)}, events="independent", slots=400)
    assert [times.wait["jobs"].within(t).value for t in range(3)] == pytest.approx([0.4, 0.8, 1])
    assert times.sojourn.mean.value == pytest.approx(1.8)


def test_random_routes_from_a_pool_do_not_depend_on_age():
    queues = {"jobs": {"arrival_rate": 3}, "check": {}}
    activities = {"serve": {"from": "jobs", "to": {"check": 0.3, "exit": 0.7}, "rate": 0.4}, "look": serve("check")}
    pools = {f"{name} pool": {"activities": [name], "servers": 40} for name in activities}
    times = times_of(queues, activities, pools, events="independent", arrivals="poisson", slots=5_000)
    for t in (1, 2, 6):
        assert_agrees(times.sojourn.within(t), 0.7 * stats.geom(0.4).cdf(t) + 0.3 * stats.geom(0.4).cdf(t - 1))


@pytest.mark.slow
def test_what_a_dispatcher_turns_away_is_lost():
    activities = {"admit": {"to": "jobs", "rate": 1}, "refuse": {"to": "exit", "rate": 1}, "serve": serve()}
    network = network_of({"jobs": {}}, activities, {"door": {"activities": ["admit", "refuse"], "idle": False}})
    times = job_times(RulePolicy(network, lambda x: [x[0] < 2, x[0] >= 2, 1]), network)
    assert_agrees(times.sojourn.within(math.inf), 2 / 3)
    assert_agrees(times.sojourn_from["jobs"].mean, 1.5)


@pytest.mark.slow
def test_the_intervals_of_quantiles_hold_the_true_values():
    sojourns = [times_of(*MM1, slots=50_000, seed=seed).sojourn for seed in range(100)]
    for p in (0.5, 0.95, 0.99):
        values, ci95 = np.transpose([sojourn.quantile(p) for sojourn in sojourns])
        assert 89 <= np.sum(abs(values + math.log(1 - p) / 0.6) <= ci95) <= 99


@pytest.mark.slow
def test_priorities_without_preemption_with_shifts_and_abandonment_agree_with_ciw():
    ciw = pytest.importorskip("ciw")
    rates = {"urgent": (0.8, 1.0, 0.2), "routine": (1.2, 1.5, 0.1)}  # of arrivals, of services, and of abandonment
    # Ciw replaces all its servers at the end of a shift, and we keep those that stay. The two agree if none stays.
    times = times_of(
        {
            name: {"arrival_rate": rate, "abandonment": theta, "capacity": 40}
            for name, (rate, _, theta) in rates.items()
        },
        {name: serve(name, rate) for name, (_, rate, _) in rates.items()},
        {"desk": {"activities": list(rates), "servers": {"day": {"open": 3, "shut": 0}}, "preemptive": False}},
        modes={"day": {"cycle": {"open": 32, "shut": 8}}},
        slots=500_000,
    )
    arrivals, services, patience = ({name: [ciw.dists.Exponential(rates[name][k])] for name in rates} for k in range(3))
    centre = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions=services,
        reneging_time_distributions=patience,
        priority_classes={"urgent": 0, "routine": 1},
        number_of_servers=[ciw.Schedule(numbers_of_servers=[3, 0], shift_end_dates=[32, 40], preemption=False)],
    )

    def figures_of_ciw(seed):
        ciw.seed(seed)
        (simulation := ciw.Simulation(centre)).simulate_until_max_time(4_200)
        records = [record for record in simulation.get_all_records() if 80 <= record.arrival_date < 4_080]
        for name in rates:
            own = [record for record in records if record.customer_class == name]
            waits, stays = np.transpose(
                [(r.waiting_time, r.exit_date - r.arrival_date) for r in own if r.record_type == "service"]
            )
            within = [np.sum(waits <= t) / len(own) for t in (0, 1, 5)]
            yield from (waits.mean(), *within, np.quantile(waits, 0.95), stays.mean(), np.quantile(stays, 0.99))

    theirs, ours = np.array([list(figures_of_ciw(seed)) for seed in range(20)]), []
    for name in rates:
        wait, sojourn = times.wait[name], times.sojourn_from[name]
        ours += [wait.mean, *map(wait.within, (0, 1, 5)), wait.quantile(0.95), sojourn.mean, sojourn.quantile(0.99)]
    for (value, ci95), samples in zip(ours, theirs.T, strict=True):
        assert_agrees(Estimate(value, math.hypot(ci95, 2.09 * stats.sem(samples))), samples.mean())
