import json
import math
import re

import numpy as np
import plain
import pytest

from baselines import FieldPolicy, HMaxWeight, MaxWeight, check_field, load_agent
from baselines.policy.conditions import dynamic_programming
from baselines.policy.perturbation_condition import perturbation_condition
from crw_gym import Network

VERDICTS = [
    ("maxweight", True, True),
    ("mu-maxweight", True, True),
    ("mu-maxweight:theta=0.01", True, True),
    ("mu-maxweight:h0=fluid", True, True),
    ("h-maxweight-exp", False, False),
    ("h-maxweight-exp:theta=1000", False, False),
    ("h-maxweight-exp:h0=fluid", False, False),
    ("h-maxweight-exp:h0=quadratic", True, True),
    ("h-maxweight-log", True, True),
    ("h-maxweight-log:theta=0.1", True, True),
]


@pytest.mark.parametrize(
    ("name", "m", "spec", "slow", "vanishes"),
    [
        (*net, *row)
        for net in [("Tandem", 2), ("Fig11Weighted", 5)]
        for row in VERDICTS
        if net[1] == 2 or "fluid" not in row[0]
    ],
)
def test_the_papers_fields(name, m, spec, slow, vanishes):
    verdict = check_field(load_agent(spec, f"CRW-{name}-v0").field, m)
    assert (verdict.varies_slowly, verdict.vanishes) == (slow, vanishes)


@pytest.mark.parametrize("m", [2, 5, 70])
@pytest.mark.parametrize(
    ("field", "slow", "vanishes"),
    [
        (np.ones_like, True, False),
        (np.expm1, False, True),
        (lambda x: [math.exp(length) - 1 for length in x], False, True),
        (np.log1p, True, True),
        (lambda x: x**0.1, True, True),
        (lambda x: x * (2 + np.sin(x)), False, True),
        (lambda x: x + 0.001 * x.sum(), True, False),
    ],
)
def test_other_fields(field, m, slow, vanishes):
    verdict = check_field(field, m)
    assert (verdict.varies_slowly, verdict.vanishes) == (slow, vanishes)
    assert verdict.states.keys() == {name for name in ("varies_slowly", "vanishes") if not getattr(verdict, name)}


def test_the_states_show_the_failures():
    field = load_agent("h-maxweight-exp", "CRW-Tandem-v0").field
    states = check_field(field, 2).states
    x, y = states["varies_slowly"], states["vanishes"]
    assert max(np.abs(field(x + e) / field(x + e).sum() - field(x) / field(x).sum()).max() for e in np.eye(2)) > 0.1
    assert y.min() <= 10 < 1e9 < y.max()
    assert field(y)[y.argmin()] / field(y).sum() > 0.1


def test_a_policy_whose_field_overflows():
    verdict = check_field(FieldPolicy("CRW-Tandem-v0", np.expm1), 2)
    assert (verdict.varies_slowly, verdict.vanishes) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "spec", "expected"),
    [
        ("Fig11", "maxweight", {"gradient": True, "topology": True, "derivative": True, "dynamic_programming": False}),
        ("ForkJoin", "cmu", {"topology": False, "derivative": False, "vanishes": False}),
        ("Tandem", "h-maxweight-exp", {"gradient": False}),
        ("Switch4", "maxweight:weights=1000", {"dynamic_programming": True}),
    ],
)
def test_the_command_reports_the_other_conditions(cli, env, spec, expected):
    (found,) = json.loads(cli("check", f"CRW-{env}-v0", "--agent", spec, "--json")[1])["results"]
    assert {name: found[name] for name in expected} == expected
    assert "not proof" in cli("check", f"CRW-{env}-v0", "--agent", spec)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "holds", "word"),
    [
        ("h-maxweight-log:h0=quadratic", True, "yes"),
        ("h-maxweight-log:h0=fluid,theta=0.01", True, "yes"),
        ("h-maxweight-log", False, "no"),
        ("h-maxweight-exp:h0=quadratic", False, "no"),
        ("h-maxweight-exp:h0=fluid", False, "no"),
        ("mu-maxweight:h0=quadratic", None, "does not apply"),
        ("maxweight", None, "does not apply"),
        ("cmu", None, "does not apply"),
        ("trained-field", None, "does not apply"),
    ],
)
def test_corollary_4_3(cli, spec, holds, word):
    (found,) = json.loads(cli("check", "CRW-Tandem-v0", "--agent", spec, "--json")[1])["results"]
    assert found["perturbation"] is holds
    assert re.search(rf"Corollary 4\.3: [a-z ]+?  +{word}  ", cli("check", "CRW-Tandem-v0", "--agent", spec)[1])


@pytest.mark.parametrize(
    ("h0", "holds", "why"),
    [
        (lambda y: np.log1p(y) ** 1.2, True, "log^1.20"),  # Remark 2
        (lambda y: np.sqrt(1 + y), True, "faster"),
        (lambda y: 1e6 + y, True, "faster"),
        (lambda y: 100 * np.log1p(y), False, "log^1.00"),
        (lambda y: y / (1 + y), False, "does not grow"),
        (np.sqrt, False, "not Lipschitz"),
        (lambda y: y * np.log1p(y), False, "not Lipschitz"),
        (np.expm1, False, "not Lipschitz"),
        ([[1, 0], [0, 0]], False, "'Q2'"),
        ([[2, -1], [-1, 2]], False, "'Q1'"),
    ],
)
def test_corollary_4_3_probes_any_h0(h0, holds, why):
    finding = perturbation_condition(HMaxWeight("CRW-Tandem-v0", "log", h0=h0))
    assert finding.holds is holds
    assert why in finding.evidence


@pytest.mark.parametrize(
    ("name", "beyond", "applies"),
    [
        ("pool", [], True),
        ("groups", [], True),
        ("steady_service", ["durations with memory"], True),
        ("channels", ["observed modes"], False),
        ("impatient", ["capacities", "abandonment"], False),
        ("admission", ["activity costs", "resources that cannot idle"], False),
    ],
)
def test_the_command_says_what_the_paper_does_not_cover(cli, name, beyond, applies):
    arguments = ["check", plain.ROOT / f"tests/networks/{name}.yaml", "--agent", "maxweight"]
    (found,) = json.loads(cli(*arguments, "--json")[1])["results"]
    assert (found["varies_slowly"], found["beyond_the_paper"]) == (True, beyond)
    assert found["topology"] == (name != "channels")  # which sends two packets at once
    assert (found["dynamic_programming"] is not None) == applies
    assert ("do not cover" in cli(*arguments)[1]) == bool(beyond)


@pytest.mark.parametrize(("weight", "holds"), [(1.001, True), (0.999, False)])
def test_the_drift_of_a_pool_counts_its_servers(weight, holds):
    # Ten servers of rate 1 and no arrivals. The drift at one packet is -weight / 10 per slot, and more beyond.
    pool = Network([[-1]], [[1]], [0], events="exclusive", servers=10)
    assert dynamic_programming(MaxWeight(pool, 10 * weight)).holds is holds
    assert dynamic_programming(FieldPolicy(pool, lambda x: weight * np.maximum(x, 10))).holds is holds
