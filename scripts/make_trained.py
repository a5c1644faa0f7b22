"""Train the shipped fields again, and write them into the package.

    python scripts/make_trained.py                  # all of them, in about an hour on two cores
    python scripts/make_trained.py Tandem           # those whose id contains these words

Runs are kept under runs/shipped, so an interrupted call goes on where it stopped.
"""

import sys
from pathlib import Path

from baselines import train
from baselines.learning.loading import shipped_path

FIELD_STEPS = {
    "Fig11": 1e8,
    "Fig11Weighted": 1e8,
    "Tandem": 2e9,
    "CrissCrossIL": 1e9,
    "CrissCrossBL": 1e9,
    "CrissCrossIM": 2e9,
    "CrissCrossBM": 2e9,
    "CrissCrossIH": 3e9,
    "CrissCrossBH": 4e9,
    "NModel": 6e9,
    "RybkoStolyar": 2e9,
    "ForkJoin": 1e9,
    "Switch4": 8e7,
    "Switch8": 3e7,
    "Mesh": 3e7,
} | {f"Reentrant{classes}": 4e9 for classes in range(6, 22, 3)}

if __name__ == "__main__":
    for name, steps in FIELD_STEPS.items():
        env_id = f"CRW-{name}-v0"
        if all(word in env_id for word in sys.argv[1:]):
            policy = train(env_id, "field", steps=int(steps), out=Path("runs/shipped/trained-field", env_id))
            policy.save(shipped_path("trained-field", env_id))
            print(env_id, policy.origin, flush=True)
