"""Stress the shipped agents: each must drain 1,000 packets per queue, and should stay stable at load 0.98.

    python scripts/check_trained.py                      # trained-field, on every id
    python scripts/check_trained.py trained-ppo Tandem

Prints a Markdown table, and exits with status 1 if any fails to drain. It takes a few minutes on two cores.
"""

import math
import sys

import numpy as np

from baselines import load_agent
from baselines.environments import model_for
from baselines.evaluation.replications import RunPlan
from baselines.learning.loading import shipped_path
from baselines.reports.tables import Table, as_markdown
from crw_gym.network.catalogue import CATALOGUE

START = 1_000  # on ForkJoin too, as equal queues keep both branches level


def stress(name: str, env_id: str) -> tuple[list[str], bool]:
    model, heavy = model_for(env_id), model_for(env_id, load=0.98)
    agent, network = load_agent(name, model), model.network
    start = np.minimum(network.capacity, START).astype(int)
    usual = RunPlan(50_000, 2).run(agent, model)
    horizon = math.ceil(4 * start.sum() / (usual.throughput * (1 / model.load - 1)))
    drained = RunPlan(horizon // 4, 2, horizon).run(agent, model, start=start).mean_queues.sum()
    slots = math.ceil(100_000 / usual.throughput)
    loaded = RunPlan(slots, 4, slots // 2).run(load_agent(name, heavy), heavy)
    state = "diverging" if loaded.diverging else f"{loaded.mean_queues.sum():.0f}"
    row = [env_id, f"{start.sum():,}", f"{drained:.1f}", state]
    print(*row, file=sys.stderr)
    return row, drained < 50 + 5 * usual.mean_queues.sum()


if __name__ == "__main__":
    name, *chosen = sys.argv[1:] or ["trained-field"]
    ids = [f"CRW-{short}-v0" for short in chosen] or [env for env in CATALOGUE if shipped_path(name, env).exists()]
    rows, passed = zip(*(stress(name, env_id) for env_id in ids), strict=True)
    print(as_markdown(Table("", ["network", "backlog at the start", "after draining", "at load 0.98"], list(rows))))
    sys.exit(0 if all(passed) else 1)
