"""The MaxWeight families with θ and the tie rule tuned, so that nobody is compared with a straw man."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.plumbing import parallel
from baselines.policy.maxweight import MaxWeight
from crw_gym.controls.best import TIES

THETAS = (1, 10, 0.1, 0.3, 3, 30, 100, 1000)  # the defaults first, as the earlier of two equals wins


def tuned(family: Callable[..., Any], grid: dict[str, tuple[Any, ...]], env: EnvLike) -> Any:
    """The best policy on the grid, over all tie rules, on seeds that evaluation never uses.

    Each round keeps the best quarter and runs it four times as long, under common random numbers.
    The winner has its settings as `tuning`.
    """
    model, grid = model_of(env), {"ties": TIES} | grid
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    delay = RunPlan(20_000, 2, 0, 0, Purpose.PILOT).run(MaxWeight(model), model).mean_delay
    slots = int(np.clip(2_000 * np.nan_to_num(delay), 5_000, 500_000)) * (8 if len(candidates) <= 3 else 1)
    for seed in itertools.count():
        protocol = RunPlan(slots, 1, slots // 5, seed, Purpose.TUNING)
        runs = parallel.run_all([partial(protocol.run, family(model, **settings), model) for settings in candidates])
        ranking = sorted(range(len(runs)), key=lambda k: (runs[k].diverging, runs[k].mean_cost))
        if len(candidates) <= 3:
            break
        # Settings that followed one trajectory count once, or they would crowd out all others.
        distinct = {runs[k].mean_cost: candidates[k] for k in reversed(ranking)}
        candidates, slots = list(reversed(distinct.values()))[: max(len(runs) // 4, 3)], 4 * slots
    policy = family(model, **candidates[ranking[0]])
    policy.tuning = candidates[ranking[0]]
    return policy
