"""Train the shipped fields again, and write them into the package.

    python scripts/make_trained.py                  # all of them, in about an hour on two cores
    python scripts/make_trained.py Tandem NModel    # only these

Runs are kept under runs/shipped, so an interrupted call goes on where it stopped.
"""

import sys
import time
from pathlib import Path

from baselines.environments import model_for
from baselines.learning.loading import load_shipped, shipped_path
from baselines.learning.training import Training

STEPS = {
    "Fig11": 1e8, "Fig11Weighted": 1e8, "Tandem": 2e9, "NModel": 6e9, "RybkoStolyar": 1e9, "ForkJoin": 1e9,
    "CrissCrossIL": 1e9, "CrissCrossBL": 1e9, "CrissCrossIM": 2e9, "CrissCrossBM": 2e9, "CrissCrossIH": 3e9,
    "CrissCrossBH": 4e9, "Switch4": 8e7, "Switch8": 3e7, "Mesh": 3e7, "MeshFading": 1e7,
    "Reentrant6": 6e8, "Reentrant9": 1.5e9, "Reentrant12": 2e9, "Reentrant15": 2e9, "Reentrant18": 3e9,
    "Reentrant21": 3e9, "Reentrant30": 5e9, "ReentrantLine6": 6e8, "ReentrantLine15": 2e9, "ReentrantLine30": 5e9,
    "Reentrant6Hyper": 1e9, "Reentrant12Hyper": 4e9, "Reentrant21Hyper": 5e9,
    "Downlink2": 2e7, "Downlink4": 1e8, "OnOff2": 1e8, "Hospital": 5e7, "CallCentre": 2e7, "MakeToStock": 2e8,
    "LoadBalancer": 1e8, "Bank2": 3e8, "Bank13": 3e8, "Overflow5": 2e8, "Polling": 3e8,
}  # fmt: skip
FURTHER_STEPS = {"Bank13": 1.3e8}  # of a second search, which starts from the field of the first

if __name__ == "__main__":
    for name in sys.argv[1:] or STEPS:
        env_id, steps, began = f"CRW-{name}-v0", int(STEPS[name]), time.process_time()
        start = None
        if "Hyper" in name:  # its queues are like those of its exponential twin, but twice as long and far slower
            twin = load_shipped("trained-field", model_for(env_id.replace("Hyper", ""))).arrays
            start = twin | {"far": twin["far"] / 2}
        training = Training(model_for(env_id), "field", None, steps, 0, Path("runs/shipped/field", env_id), start)
        policy = training.run(f"python scripts/make_trained.py {name}")
        if name in FURTHER_STEPS:
            steps, folder = int(FURTHER_STEPS[name]), Path("runs/shipped/field-further", env_id)
            training = Training(model_for(env_id), "field", None, steps, 0, folder, policy.arrays)
            policy = training.run(f"python scripts/make_trained.py {name}")
        policy.save(shipped_path("trained-field", env_id))
        print(env_id, policy.origin, f"{time.process_time() - began:.0f} CPU seconds", training.failure, flush=True)
