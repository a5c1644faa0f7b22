"""Train the reference learners from five seeds each, and write their learning curves into the package.

    python scripts/make_curves.py                                # all of them
    python scripts/make_curves.py Tandem --algo shaped-ppo       # only these
    python scripts/make_curves.py --pictures runs/curves         # and draw each network's curves into this folder

Each finished run is kept under runs/curves, so an interrupted call goes on where it stopped. Delete that folder after
a change to a learner. Shipped curves that a call does not cover stay as they are.
"""

import argparse
import json
import time
from pathlib import Path

from baselines import MuMaxWeight, plot_learning, steady_state
from baselines.benchmark.suites import STARTER
from baselines.environments import model_for, problem_key
from baselines.evaluation.steady import StoppingRule
from baselines.infrastructure import figures
from baselines.infrastructure.files import read_json, to_json
from baselines.learning.references import FORMAT, SHIPPED, StoredCurves, StoredNetwork
from baselines.learning.training import Training
from baselines.policy.base import Policy
from crw_gym.env.model import Model
from crw_gym.files import write_atomically

STEPS = {  # the budgets of model-free-ppo and shaped-ppo on the core suite
    **dict.fromkeys(["Fig11", "CrissCrossBM", "LoadBalancer", "Downlink2", "MakeToStock"], 1_000_000),
    **{"Tandem": 2_000_000, "CrissCrossBH": 1_000_000, "Reentrant6": 1_000_000},
}
STOCK_STEPS = {name: 200_000 for name in STEPS if f"CRW-{name}-v0" in STARTER}
BUDGETS = {"model-free-ppo": STEPS, "shaped-ppo": STEPS, "stock-ppo": STOCK_STEPS}
SEEDS = range(5)
CHECKPOINTS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # as shares of the budget
RUNS = Path("runs/curves")

Point = tuple[int, float | None, float | None]  # the steps, the cost and its ci95; None if the policy diverges


def measure(policy: Policy, model: Model, steps: int, final: bool) -> Point:
    """The steady-state cost on the evaluation seeds. The final policy gets a longer run."""
    slots = (2_000_000 if final else 500_000) * (4 if model.network.events == "exclusive" else 1)
    result = StoppingRule(0.005 if final else 0.02, replications=10, max_slots=slots).run(policy, model)
    if result.diverging:
        return steps, None, None
    return steps, float(f"{result.mean_cost:.5g}"), float(f"{result.ci95:.2g}")


def run(algo: str, name: str, seed: int) -> list[Point]:
    """The curve of `train(id, algo, steps=budget, seed=seed)`, from its file if it has been made before."""
    path = RUNS / f"{name}-{algo}-{seed}.json"
    if points := read_json(path):
        return points
    model, budget, began = model_for(f"CRW-{name}-v0"), BUDGETS[algo][name], time.process_time()
    learner, steps, points = Training(model, algo, None, budget, seed, None).learner(), 0, []
    for share in CHECKPOINTS:
        while steps < share * budget:
            steps += learner.learn(steps / budget)
        points.append(measure(learner.policy(), model, steps, final=share == 1))
    write_atomically(path, to_json(points))
    print(
        f"{name}, {algo}, seed {seed}: {points[-1][1] or 'diverges'} ({time.process_time() - began:.0f} s)", flush=True
    )
    return points


def ship(algo: str, name: str) -> None:
    """Make one algorithm's curves on one network, and put them into the package's file."""
    runs = [run(algo, name, seed) for seed in SEEDS]
    curves: StoredCurves = {
        "steps": [steps for steps, _, _ in runs[0]],
        "costs": [[cost for _, cost, _ in points] for points in runs],
        "ci95": [[ci95 for _, _, ci95 in points] for points in runs],
    }
    networks: dict[str, StoredNetwork] = {
        entry["id"]: entry for entry in (read_json(SHIPPED) or {"networks": []})["networks"]
    }
    env_id = f"CRW-{name}-v0"
    model = model_for(env_id)
    if env_id not in networks or networks[env_id]["problem"] != problem_key(model):
        result = steady_state(MuMaxWeight(model), model)
        cost = None if result.diverging else float(f"{result.mean_cost:.4g}")
        networks[env_id] = {"id": env_id, "problem": problem_key(model), "mu_maxweight": cost, "curves": {}}
    networks[env_id]["curves"][algo] = curves
    lines = ",\n".join(json.dumps(entry) for entry in networks.values())
    write_atomically(SHIPPED, f'{{"format": {FORMAT}, "networks": [\n{lines}\n]}}\n')


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="name", help="of an id, such as Tandem")
    parser.add_argument("--algo", action="append", choices=list(BUDGETS))
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    args = parser.parse_args()
    if unknown := set(args.names) - STEPS.keys():
        parser.error(f"there is no budget for {', '.join(sorted(unknown))}. Use any of: {', '.join(STEPS)}.")
    names = args.names or list(STEPS)
    for algo in args.algo or BUDGETS:
        for name in filter(BUDGETS[algo].__contains__, names):
            ship(algo, name)
    for name in names if args.pictures else ():
        figures.save(plot_learning({}, f"CRW-{name}-v0"), args.pictures / f"{name}.png")
