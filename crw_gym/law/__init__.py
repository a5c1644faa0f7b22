"""The queueing law, on plain arrays: dice, admissibility and one slot."""

from crw_gym.law.admissibility import admit
from crw_gym.law.slot import advance
from crw_gym.law.state import Law

__all__ = ["Law", "admit", "advance"]
