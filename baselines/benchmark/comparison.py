"""Several agents on one network under common random numbers, as records."""

from collections.abc import Mapping

from baselines.agents.loading import REFERENCE
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import RunPlan
from baselines.optimum.store import known_optimum
from baselines.plumbing.progress import progress_bar
from baselines.policy.maxweight import MuMaxWeight
from baselines.reports.results import Record, compare, label, measured
from crw_gym.env.model import Model


def run_comparison(env: str, model: Model, agents: Mapping[str, Agent], protocol: RunPlan) -> list[Record]:
    """One record per `{name: agent}`. μ-MaxWeight runs in any case, for the paired differences."""
    records: dict[str, Record] = {}
    everyone = {REFERENCE: MuMaxWeight(model), **agents}
    with progress_bar(env, len(everyone) * protocol.total_slots) as advance:

        def advance_current(done: int) -> None:
            advance(len(records) * protocol.total_slots + done, list(everyone)[len(records)])

        for name, agent in everyone.items():
            result = protocol.run(agent, model, advance_current)
            records[name] = label(env, name, model, measured(result, protocol, agent))
    optimum = known_optimum(model)
    return [compare(records[name], records[REFERENCE], optimum) for name in agents]
