import types

import numpy as np
import pytest

from crw_gym.jit import digest

SOURCE = '''
from typing import NamedTuple
from crw_gym.jit import inline, kernel, method
UNUSED, STEP = 1, 2

@inline
def inner(x, scale=3):
    """A docstring."""
    return scale * x + STEP + settings.OFFSET + TABLE[0]  # a comment

class Rule(NamedTuple):
    first: int
    second: int

    @method
    def decide(self):
        return self.first + 4

    def describe(self):
        return "in Python"

@kernel
def outer(rule):
    return inner(rule.decide())
'''


def key(source=SOURCE, offset=0, entry=0):
    settings = types.ModuleType("settings")
    settings.OFFSET = offset
    scope = {"__name__": "example", "settings": settings, "TABLE": np.full(2000, entry)}
    exec(source, scope)
    return digest(scope["outer"], scope["Rule"])


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("A docstring.", "Another\n    one.", False),
        ("# a comment", "# another\n\n", False),
        ("= 1, 2", "= 7, 2", False),
        ("in Python", "elsewhere", False),
        ("= 1, 2", "= 1, 2.0", True),
        ("scale=3", "scale=4", True),
        ("x + STEP", "x - STEP", True),
        ("first + 4", "first + 5", True),
        ("first: int\n    second: int", "second: int\n    first: int", True),
    ],
)
def test_only_edits_that_a_kernel_can_read_change_its_key(old, new, matters):
    assert old in SOURCE
    assert (key(SOURCE.replace(old, new)) != key()) is matters


def test_values_from_other_modules_count():
    assert len({key(), key(offset=1), key(entry=1)}) == 3
