import json
import math

import numpy as np
import pytest

from baselines import FieldPolicy, check_field, load_agent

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
