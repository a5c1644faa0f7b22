"""Stress each shipped field: it must drain 1,000 packets per queue, and stay stable at load 0.98.

Prints a Markdown table, and exits with status 1 if any field fails. It takes a few minutes on two cores.
"""

import math
import sys

from baselines import check_field, load_agent
from baselines.environments import model_for
from baselines.evaluation.replications import RunPlan
from baselines.learning.loading import load_shipped
from baselines.reports.tables import Table, as_markdown
from crw_gym.network.catalogue import CATALOGUE

START = 1_000  # on ForkJoin too, as equal queues keep both branches level


def stress(env_id: str) -> tuple[list[str], bool]:
    model, heavy = model_for(env_id), model_for(env_id, load=0.98)
    agent, network = load_shipped("trained-field", model), model.network
    verdict = check_field(agent, network.num_queues)
    spare = network.mean_arrivals.sum() * (1 / model.load - 1)  # packets per slot
    horizon = math.ceil(4 * START * network.num_queues / spare)
    drained = RunPlan(horizon // 4, 2, horizon).run(agent, model, start=START).mean_queues.sum()
    slots = math.ceil(500_000 / network.mean_arrivals.sum())
    loaded = RunPlan(slots, 8, slots // 2).run(load_agent("trained-field", heavy), heavy)
    theorem = verdict.varies_slowly and verdict.vanishes
    state = "diverging" if loaded.diverging else f"{loaded.mean_queues.sum():.0f}" + " (rising)" * (not loaded.settled)
    row = [env_id, "yes" if theorem else "no", f"{START * network.num_queues:,}", f"{drained:.1f}", state]
    return row, theorem and drained < agent.arrays["radius"] / 2 and not loaded.diverging


if __name__ == "__main__":
    rows, passed = zip(*map(stress, sys.argv[1:] or CATALOGUE), strict=True)
    header = ["network", "Theorem 4.1", "backlog at the start", "after draining", "backlog at load 0.98"]
    print(as_markdown(Table("", header, list(rows))))
    sys.exit(0 if all(passed) else 1)
