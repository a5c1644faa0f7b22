"""The queueing law, on plain arrays: dice, admissibility and one slot."""

from crw_gym.law.slot import admit

__all__ = ["admit"]
