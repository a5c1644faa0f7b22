"""A network given as a dict."""

from fractions import Fraction

import numpy as np
import pytest

from crw_gym.env.model import Model


def shop(queue=(), activity=(), resource=()):
    return {
        "events": "exclusive",
        "queues": {"jobs": {"arrival_rate": 0.8, **dict(queue)}},
        "activities": {"serve": {"from": "jobs", "to": {"jobs": 0.1, "exit": 0.9}, **dict(activity)}},
        "resources": {"desk": {"activities": ["serve"], **dict(resource)}},
    }


def test_numpy_numbers_and_arrays_mean_what_plain_ones_do():
    plain = shop({"capacity": None, "cost": 0.25}, {"batch": {1: 0.5, 2: 0.5}}, {"servers": 2, "idle": False})
    given = shop(
        {"arrival_rate": np.float32(0.8), "capacity": np.float64("inf"), "cost": Fraction(1, 4)},
        {
            "from": np.str_("jobs"),
            "to": dict(zip(np.array(["jobs", "exit"]), np.float32([0.1, 0.9]), strict=True)),
            "batch": dict.fromkeys(np.arange(1, 3), np.array(0.5)),
        },
        {"activities": np.array(["serve"]), "servers": np.uint8(2), "idle": np.False_},
    )
    assert Model(given).network == Model(plain).network


def endless_list():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("content", "start"),
    [
        (shop({"arrival_rate": np.float32(-1)}), r"queues\.jobs\.arrival_rate: '-1\.0' is out of range"),
        (shop({"arrival_rate": np.ones(2)}), r"queues\.jobs\.arrival_rate: .* is not a number"),
        (shop({"cost": 1j}), r"queues\.jobs\.cost: 1j is not plain data"),
        (shop(resource={"servers": np.int64(0)}), r"resources\.desk\.servers: "),
        (shop(activity={"rat": 1}), r"activities\.serve\.rat: Unknown key"),
        (shop(activity={"batch": {1: 0.5, "1": 0.5}}), r"activities\.serve\.batch: '1' appears twice"),
        (shop(activity={"from": endless_list()}), r"activities\.serve\.from[.0]*: this is nested too deeply"),
    ],
)
def test_an_error_names_the_path_of_its_key_and_no_line(content, start):
    with pytest.raises(ValueError, match=f"^network: {start}"):
        Model(content)
