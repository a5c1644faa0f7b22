"""The seeds of replications, derived from one seed and kept apart by purpose."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a run is for. Each purpose has its own seeds, so nothing is trained or tuned on those of the results."""

    EVALUATION = 0
    PILOT = 1
    TUNING = 2
    TRAINING = 3
    VALIDATION = 4


def derive_seeds(seed: int, count: int, purpose: Purpose) -> list[int]:
    """Derives `count` unrelated seeds of 53 bits, which JSON holds exactly. A longer list extends a shorter one."""
    sequence = np.random.SeedSequence(seed, spawn_key=[int(purpose)])
    return (sequence.generate_state(count, np.uint64) >> np.uint64(11)).tolist()
