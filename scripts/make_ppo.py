"""Train the shipped PPO agents again, and write those that beat μ-MaxWeight into the package.

    python scripts/make_ppo.py                          # all of them
    python scripts/make_ppo.py Tandem NModel            # only these
    python scripts/make_ppo.py CrissCrossBH --seed 1    # another training seed, which is measured but not shipped

Runs are kept under runs/shipped, so an interrupted call goes on where it stopped.
"""

import argparse
import time
from pathlib import Path

from baselines import MuMaxWeight
from baselines.environments import model_for
from baselines.evaluation.seeds import Purpose
from baselines.evaluation.steady import StoppingRule
from baselines.learning.loading import shipped_path
from baselines.learning.samples import spacing
from baselines.learning.training import Training

STEPS = {
    "CrissCrossBH": 1.5e6,
    "CrissCrossIH": 8e5,
    **dict.fromkeys(["CrissCrossIL", "CrissCrossBL", "CrissCrossIM", "CrissCrossBM"], 5e5),
    "Tandem": 6e5,
    "NModel": 8e5,
    "Fig11": 2e5,
    "Fig11Weighted": 2e5,
    "RybkoStolyar": 8e5,
    "ForkJoin": 4e5,
    "Downlink2": 2e5,
    "Downlink4": 3e5,
    "OnOff2": 3e5,
    "MakeToStock": 5e5,
    "LoadBalancer": 6e5,
    "CallCentre": 5e5,
    "Polling": 6e5,
    "Reentrant6": 8e5,
    **{f"Reentrant{kind}": 8e5 for kind in (9, 12, 15, 18, 21, 30, "Line6", "Line15", "Line30")},
    "Reentrant6Hyper": 2e6,
    "Reentrant12Hyper": 1.5e6,
    "Reentrant21Hyper": 1.2e6,
    **dict.fromkeys(["Mesh", "MeshFading"], 3e5),
    "Switch4": 5e5,
    "Switch8": 1e6,
    "Hospital": 2e5,
}
ACTIONS = {"Hospital": "scores"}  # 18 scores are easier to learn than 743 counts


def make(name: str, seed: int) -> str:
    env_id = f"CRW-{name}-v0"
    model = model_for(env_id, **({"actions": ACTIONS[name]} if name in ACTIONS else {}))
    algo, began = "ppo" if model.encoding == "scores" else "maskable-ppo", time.process_time()
    training = Training(model, algo, None, int(STEPS[name]), seed, Path(f"runs/shipped/trained-ppo/{name}-{seed}"))
    policy = training.run(f"python scripts/make_ppo.py {name}")
    if training.failure:  # what it keeps is the imitation of MaxWeight
        return training.failure
    minutes = (time.process_time() - began) / 60
    slots = 10**5 * spacing(model.network) * (1 if model.coding.pooled else 2)
    rule = StoppingRule(0.01, seed=1, replications=8, max_slots=slots, purpose=Purpose.VALIDATION)
    ours, theirs = rule.run(policy, model), rule.run(MuMaxWeight(model), model)
    wins = not ours.diverging and (theirs.diverging or ours.mean_cost + ours.ci95 < theirs.mean_cost - theirs.ci95)
    if wins and seed == 0:
        policy.save(shipped_path("trained-ppo", env_id))
    return f"{ours} after {minutes:.2f} CPU-minutes, {'beats' if wins else 'does not beat'} μ-MaxWeight's {theirs}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="name", help="of an id, such as Tandem")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.names) - STEPS.keys():
        parser.error(f"there is no budget for {', '.join(sorted(unknown))}. Use any of: {', '.join(STEPS)}.")
    for name in args.names or STEPS:
        print(f"{name}: {make(name, args.seed)}", flush=True)
