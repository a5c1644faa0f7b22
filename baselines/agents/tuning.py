"""Tunes the settings of the MaxWeight policies by simulation, so that users compare with each at its best."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.evaluation.setting import Setting
from baselines.evaluation.stepping import runs_for
from baselines.infrastructure import parallel
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.maxweight import PerturbedMaxWeight
from crw_gym import Network
from crw_gym.controls.best import TIES
from crw_gym.env.model import Model

Grid = dict[str, Sequence[object]]  # the values to try for each setting

_PENALTIES = (1, 0.1, 0.3, 3, 10, 30)  # the default first, as the earlier of two equals wins


def full_grid(grid: Grid, network: Network) -> Grid:
    """Return the grid extended by all tie rules, and by penalties if activities have costs."""
    return {"ties": TIES, **grid, **({"penalty": _PENALTIES} if network.activity_costs.any() else {})}


def tuned(family: Callable[..., FieldPolicy], grid: Grid, env: EnvLike) -> FieldPolicy:
    """Return the policy of the class `family` with the best settings on the `full_grid`, by successive halving.

    Each round keeps the best quarter of the settings and runs them four times as long, under common random numbers that
    evaluation never uses. The winner holds its settings in the attribute `tuning`.
    """
    model = model_of(env)
    grid = full_grid(grid, model.network)
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    # The first round lasts about 2,000 mean delays. Networks with server pools are slow to simulate, so theirs is
    # capped lower. Up to three candidates need only one round, which can then be longer.
    longest = 20_000 if model.coding.pooled else 500_000
    slots = int(np.clip(2_000 * _turnover_time(model), 5_000, longest)) * (8 if len(candidates) <= 3 else 1)
    for seed in itertools.count():
        protocol = RunPlan(slots, 1, slots // 5, seed, Purpose.TUNING)
        runs = parallel.run_all([partial(protocol.run, family(model, **settings), model) for settings in candidates])
        ranking = sorted(range(len(runs)), key=lambda k: (runs[k].diverging, runs[k].mean_cost))
        if len(candidates) <= 3:
            break
        # Settings that followed one trajectory count once, or they would crowd out all others.
        distinct = {runs[k].mean_cost: candidates[k] for k in reversed(ranking)}
        candidates, slots = list(reversed(distinct.values()))[: max(len(runs) // 4, 3)], 4 * slots
    return with_settings(family, model, candidates[ranking[0]])


def with_settings(family: Callable[..., FieldPolicy], model: Model, settings: Mapping[str, object]) -> FieldPolicy:
    """Return the policy with these tuned settings, which it also holds in the attribute `tuning`."""
    policy = family(model, **settings)
    vars(policy)["tuning"] = dict(settings)
    return policy


def _turnover_time(model: Model) -> float:
    """The mean delay in slots of a pilot run, by Little's law, or 0 if nothing was served.

    Stock counts as backlog here, because it too takes time to build up.
    """
    pilot = Setting(PerturbedMaxWeight(model), model)
    with runs_for(pilot, derive_seeds(0, 2, Purpose.PILOT), resumable=False) as runs:
        trace = runs.record(20_000, lambda done: None)
    served = float(trace.served.sum())
    return float(trace.queue_areas.sum()) / served if served > 0 else 0.0
