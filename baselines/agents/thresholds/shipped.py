"""The agent `threshold-tuned`, and the file of the rules that were tuned for the catalogue."""

import functools
from typing import Any

from baselines.agents.thresholds.search import tune_thresholds
from baselines.agents.thresholds.starts import may_leave
from baselines.environments import EnvLike, model_of, problem_key
from baselines.infrastructure.files import DATA, read_json
from baselines.policy.threshold import ThresholdPolicy
from baselines.policy.threshold_terms import LEAVE, Clause, Condition, Thresholds
from crw_gym.env.model import Model

SHIPPED = DATA / "thresholds.json"
FORMAT = 1


def threshold_tuned(env: EnvLike) -> ThresholdPolicy:
    """The policy with the shipped rule for this very problem, or else with one that is tuned now."""
    model = model_of(env)
    return ThresholdPolicy(model, shipped_rule(model) or tune_thresholds(model))


def shipped_rule(model: Model) -> Thresholds | None:
    """The rule that was tuned for these rates, costs and law, if there is one that the action encoding can express."""
    if callable(model.cost_function) or (entry := shipped_entries().get(problem_key(model))) is None:
        return None
    clauses = tuple(
        Clause(kind, activity, place, tuple(Condition(*condition) for condition in conditions))
        for kind, activity, place, conditions in entry["clauses"]
    )
    if any(clause.kind == LEAVE for clause in clauses) and not may_leave(model).any():
        return None
    return Thresholds(tuple(entry["order"]), entry["by_cmu"], clauses)


def entry_for(env_id: str, model: Model, rule: Thresholds) -> dict[str, Any]:
    """The rule as the file holds it."""
    return {"env": env_id, "problem": problem_key(model), **rule._asdict()}


@functools.cache
def shipped_entries() -> dict[str, dict[str, Any]]:
    """The entries of the file by the key of their problem. There are none if it is damaged or of another format."""
    data = read_json(SHIPPED) or {}
    return {entry["problem"]: entry for entry in data["rules"]} if data.get("format") == FORMAT else {}
