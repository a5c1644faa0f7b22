"""Train the shipped policies again, and write them into the package.

    python scripts/make_trained.py                  # all of them, in about an hour on two cores
    python scripts/make_trained.py field Tandem     # those whose algorithm and id contain these words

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
PPO_STEPS = {
    "Fig11": 4e6,
    "Fig11Weighted": 4e6,
    "Tandem": 8e6,
    "CrissCrossBM": 8e6,
    "CrissCrossBH": 3e7,
    "Reentrant6": 1.5e7,
}

if __name__ == "__main__":
    for agent, algo, budgets in [
        ("trained-field", "field", FIELD_STEPS),
        ("trained-ppo", "maskable-ppo", PPO_STEPS),
    ]:
        for name, steps in budgets.items():
            env_id = f"CRW-{name}-v0"
            if all(word in f"{algo} {env_id}" for word in sys.argv[1:]):
                policy = train(env_id, algo, steps=int(steps), out=Path("runs/shipped", agent, env_id))
                policy.save(shipped_path(agent, env_id))
                print(agent, env_id, policy.origin, flush=True)
