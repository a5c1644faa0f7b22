"""Stress the shipped agents: each must drain 1,000 packets per queue, and should stay stable at load 0.98.

    python scripts/check_trained.py                      # trained-field, on every id
    python scripts/check_trained.py trained-ppo Tandem

Prints a Markdown table, and exits with status 1 if any fails to drain. It takes a few minutes on two cores.
"""

import math
import sys

import numpy as np

from baselines.environments import model_for
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.verdict import ordinary_backlog
from baselines.infrastructure.table import Table, as_markdown
from baselines.learning.field.backlogs import slots_to_drain
from baselines.learning.loading import load_shipped, shipped_path
from crw_gym.env.model import Model
from crw_gym.network.catalogue import CATALOGUE

START = 1_000  # on ForkJoin too, as equal queues keep both branches level
ARRIVALS = 200_000  # in each of the runs at load 0.98


def drains(name: str, model: Model) -> bool:
    """Whether both of two runs come down to a backlog that means nothing."""
    network, low = model.network, np.full(2, math.inf)
    start = np.minimum(network.capacity, START).astype(int)
    rollout, slots = Rollout(load_shipped(name, model), model, [0, 1], start), slots_to_drain(network, start.sum())
    for _ in range(2_000):
        rollout.run(slots // 500 + 1)
        low = np.minimum(low, rollout.states[:, : len(start)] @ ~network.bounded)
        if low.max() <= 3 * ordinary_backlog(network):
            return True
    return False


def stress(name: str, env_id: str) -> list[str]:
    heavy = model_for(env_id, load=0.98)
    slots = math.ceil(ARRIVALS / heavy.network.inflow)
    loaded = RunPlan(slots // 2, 2, slots // 2).run(load_shipped(name, heavy), heavy)
    state = "diverging" if loaded.diverging else f"{loaded.mean_queues.sum():.0f}"
    row = [env_id, "yes" if drains(name, model_for(env_id)) else "no", state]
    print(*row, file=sys.stderr)
    return row


if __name__ == "__main__":
    name, *chosen = sys.argv[1:] or ["trained-field"]
    ids = [f"CRW-{short}-v0" for short in chosen] or [env for env in CATALOGUE if shipped_path(name, env).exists()]
    rows = [stress(name, env_id) for env_id in ids]
    print(as_markdown(Table("", ["network", "drains", "backlog at load 0.98"], rows)))
    sys.exit(any(row[1] == "no" for row in rows))
