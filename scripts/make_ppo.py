"""Train the shipped PPO agents again, and write them into the package. An interrupted call goes on where it stopped."""

import sys
from pathlib import Path

from baselines import train
from baselines.learning.loading import shipped_path

PPO_STEPS = {
    "Fig11": 4e6,
    "Fig11Weighted": 4e6,
    "Tandem": 8e6,
    "CrissCrossBM": 8e6,
    "CrissCrossBH": 3e7,
    "Reentrant6": 1.5e7,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PPO_STEPS:
        env_id = f"CRW-{name}-v0"
        policy = train(env_id, "maskable-ppo", steps=int(PPO_STEPS[name]), out=Path("runs/shipped/trained-ppo", env_id))
        policy.save(shipped_path("trained-ppo", env_id))
