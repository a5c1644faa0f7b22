"""Measures several agents on one network, in this process, for `crw-gym evaluate`, `train` and `reproduce`."""

from collections.abc import Mapping

from baselines.agents.names import REFERENCE
from baselines.agents.tracks import label_of
from baselines.benchmark.protocol import CellPlan
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import RunPlan
from baselines.infrastructure.progress import progress_bar
from baselines.optimum.store import known_optimum
from baselines.policy.maxweight import MuMaxWeight
from baselines.reports.results import Record, compare, label, measured
from crw_gym.env.model import Model


def run_comparison(env: str, model: Model, agents: Mapping[str, Agent], plan: RunPlan | CellPlan) -> list[Record]:
    """Return one record for each of the named agents, all measured under common random numbers.

    μ-MaxWeight is always run too, because each record holds the paired difference to it.
    """
    records: dict[str, Record] = {}
    everyone = {REFERENCE: MuMaxWeight(model), **agents}
    with progress_bar(env, len(everyone)) as advance:

        def advance_current(done: int) -> None:
            share = done / plan.total_slots if isinstance(plan, RunPlan) else 0  # otherwise the length is not known
            advance(len(records) + share, f"{list(everyone)[len(records)]}, {done:,} slots")

        for name, agent in everyone.items():
            if isinstance(plan, RunPlan):
                found = measured(plan.run(agent, model, advance_current), plan, agent)
            else:
                found = plan.measure(agent, model, advance_current)
            records[name] = label(env, name, model, {**found, **label_of(agent)})
    optimum = known_optimum(model)
    return [compare(records[name], records[REFERENCE], optimum) for name in agents]
