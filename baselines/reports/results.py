"""Results as plain records, and as JSON and CSV. docs/benchmarking.md lists the fields."""

import math
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import crw_gym
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import Evaluation, RunPlan, half_width
from baselines.evaluation.steady import SteadyState
from baselines.infrastructure.files import to_csv, to_json
from crw_gym.env.model import Model
from crw_gym.files import PathLike, check_writable, write_atomically

FORMAT = 1
Record = dict[str, Any]

_MEASURES = ["mean_cost", "ci95", "diverging", "settled", "mean_delay", "throughput"]
_COMPARISONS = ["difference", "difference_ci95", "gap_to_mu_maxweight", "optimum", "gap_to_optimum"]
_RUN = ["slots", "replications", "warmup", "seed"]
_LOSSES = ["loss_rate", "deadlocked"]
_METHOD = ["method", "precise", "plain_cost", "plain_ci95", "total_slots"]
_COLUMNS = ["env", "agent", "load", *_MEASURES, *_COMPARISONS, *_RUN, "status", "note", "entry", *_LOSSES, *_METHOD]


def _plain(value: Any) -> Any:
    """As JSON can hold it: what is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measured(result: Evaluation, run: RunPlan, agent: Agent) -> Record:
    """What one run found, without its labels."""
    names = [*_MEASURES, *_LOSSES, "closed", "mean_queues", "costs", "seeds"]
    figures = {name: getattr(result, name) for name in names} | {name: getattr(run, name) for name in _RUN}
    figures["rare_costs"] = list(result.rare_costs)
    if isinstance(result, SteadyState):
        figures |= {name: getattr(result, name) for name in ("precise", "plain_cost", "plain_ci95")}
        figures |= {"method": "control variates", "total_slots": result.slots}
    else:
        figures |= {"plain_cost": result.mean_cost, "plain_ci95": result.ci95}
        figures |= {"method": "average", "total_slots": run.total_slots}
    tuning = getattr(agent, "tuning", None)
    note = ", ".join(f"{key}={value}" for key, value in tuning.items()) if isinstance(tuning, dict) else ""
    return {name: _plain(value) for name, value in figures.items()} | {"status": "ok", "note": note}


def label(env: str, agent: str, model: Model, outcome: Record) -> Record:
    """A full record, from what `measured` gave or from a status and a note."""
    names = {"env": env, "agent": agent, "entry": agent, "load": _plain(model.load)}
    setting = {"law": model.law_name, "actions": model.encoding, "queues": list(model.network.queue_names)}
    return dict.fromkeys(_COLUMNS) | names | outcome | setting


def stable(record: Record) -> bool:
    return record["status"] == "ok" and not record["diverging"]


def compare(record: Record, reference: Record, optimum: float | None) -> Record:
    """Add the gaps to the optimum and to μ-MaxWeight's `reference` run, which had the same seeds.

    A positive gap means a higher cost, whatever the sign of the costs.
    """
    record = record | {"optimum": optimum}
    if stable(record) and optimum:
        record["gap_to_optimum"] = (record["mean_cost"] / optimum - 1) * math.copysign(1, optimum)
    if stable(record) and stable(reference):
        paired = np.subtract(record["costs"], reference["costs"])
        doubts = [_unseen(record), _unseen(reference)] if paired.any() else []
        record["difference"] = float(paired.mean())
        record["difference_ci95"] = _plain(math.hypot(half_width(paired), *doubts))
        record["gap_to_mu_maxweight"] = (
            float(paired.mean()) / abs(reference["mean_cost"]) if reference["mean_cost"] else None
        )
    return record


def _unseen(record: Record) -> float:
    """What the run added to Student's interval. Pairing does not cancel it."""
    if record["ci95"] is None:
        return 0.0
    return math.sqrt(max(record["ci95"] ** 2 - half_width(np.array(record["costs"])) ** 2, 0))


def grouped(records: Sequence[Record]) -> Iterator[tuple[str, list[Record]]]:
    """The records of each network and load, with a title."""
    groups: dict[tuple[str, float | None], list[Record]] = {}
    for record in records:
        groups.setdefault((record["env"], record["load"]), []).append(record)
    for (env, load), group in groups.items():
        yield env if load is None else f"{env} at load {load:.4g}", group


def results_json(records: Sequence[Record], settings: Mapping[str, Any], **more: object) -> str:
    versions = {"crw-gym": crw_gym.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("gymnasium", "numba", "numpy", "scipy")}
    heading = {"format": FORMAT, "versions": versions, "settings": dict(settings)}
    return to_json(heading | more | {"results": list(records)})


def results_csv(records: Sequence[Record], extra: Sequence[str] = ()) -> str:
    """A diverging run has the cost `inf`, so that no sheet takes it for an ordinary number."""
    unbounded = dict.fromkeys(["mean_cost", "plain_cost", "mean_delay"], math.inf) | {"ci95": None, "plain_ci95": None}
    rows = [record | unbounded if record["diverging"] else record for record in records]
    return to_csv([{name: row[name] for name in [*_COLUMNS, *extra]} for row in rows], FORMAT)


def check_results_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".csv", ".json"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .csv or .json.")
    check_writable(path)


def write_results(path: PathLike, records: Sequence[Record], settings: Mapping[str, Any]) -> None:
    write_atomically(
        path, results_csv(records) if Path(path).suffix.lower() == ".csv" else results_json(records, settings)
    )
