"""The record of one agent on one network, and files of records as JSON and CSV.

A record is a plain dictionary, whose fields docs/reference/file-formats.md lists. It is built in three steps:
`measured` gives the figures of a run, `label` adds the names, and `compare` adds the gaps to μ-MaxWeight and to the
optimum. μ-MaxWeight is the paper's variant of MaxWeight, and the reference for all agents.

An entry is what the ranking compares: one agent, or several that are the training seeds of one algorithm. An agent's
track is "model-based", "model-free" or "not stated". A `Label` holds that, with a phrase on what the agent knows.
"""

import math
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import crw_gym
from baselines.agents.tracks import Label, as_stated, combined, label_of_spec
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import Evaluation, RunPlan, half_width
from baselines.evaluation.steady import SteadyState
from baselines.infrastructure.files import to_csv, to_json
from baselines.policy.threshold import ThresholdPolicy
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
_COLUMNS += ["track", "uses"]


def _json_value(value: object) -> object:
    """The value in Python's own types. A number that is not finite becomes None, since JSON cannot hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measured(result: Evaluation, run: RunPlan, agent: Agent) -> Record:
    """The figures of one run, as a record without names. A tuned agent's settings or rule become its note."""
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
    note = " ".join(str(agent).splitlines()) if isinstance(agent, ThresholdPolicy) else note
    return {name: _json_value(value) for name, value in figures.items()} | {"status": "ok", "note": note}


def label(env: str, agent: str, model: Model, outcome: Record) -> Record:
    """A full record, from what `measured` gave or from a status and a note."""
    names = {"env": env, "agent": agent, "entry": agent, "load": _json_value(model.load)}
    setting = {"law": model.law_name, "actions": model.encoding, "queues": list(model.network.queue_names)}
    return dict.fromkeys(_COLUMNS) | names | outcome | setting


def track_label(record: Record) -> Label:
    """The `Label` of a record's agent. An older record lacks it, and gets that of the built-in agent of its name."""
    if record.get("track"):
        return Label(track=record["track"], uses=record["uses"])
    return label_of_spec(record.get("agent", ""))


def common_label(records: Sequence[Record]) -> Label:
    """The label of an agent or an entry across its records. Runs that were not completed count only if none was."""
    completed = [record for record in records if record["status"] == "ok"]
    return combined([track_label(record) for record in completed or records])


def with_tracks(records: Sequence[Record], stated: Mapping[str, str]) -> list[Record]:
    """Apply the tracks that the user stated for entries, and give each run that was not completed its entry's label."""
    entries = {entry: common_label(own) for entry, own in grouped_by(records, "entry").items()}
    labelled = []
    for record in records:
        found = track_label(record) if record["status"] == "ok" else entries[record["entry"]]
        labelled.append(
            {**record, **(as_stated(stated[record["entry"]], found) if record["entry"] in stated else found)}
        )
    return labelled


def stable(record: Record) -> bool:
    """Whether the run was completed and did not diverge, so that its cost means something."""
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
        extra = [_extra_half_width(record), _extra_half_width(reference)] if paired.any() else []
        record["difference"] = float(paired.mean())
        record["difference_ci95"] = _json_value(math.hypot(half_width(paired), *extra))
        record["gap_to_mu_maxweight"] = (
            float(paired.mean()) / abs(reference["mean_cost"]) if reference["mean_cost"] else None
        )
    return record


def _extra_half_width(record: Record) -> float:
    """The part of a record's half-width that the spread of its replications does not account for.

    `steady_state` adds such a part for errors that all replications share, such as a rare cost that none of them met.
    Pairing the replications does not cancel it.
    """
    if record["ci95"] is None:
        return 0.0
    return math.sqrt(max(record["ci95"] ** 2 - half_width(np.array(record["costs"])) ** 2, 0))


def grouped_by(records: Iterable[Record], field: str) -> dict[str, list[Record]]:
    """The records for each value of a field, in the order in which the values first appear."""
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record[field], []).append(record)
    return groups


def grouped(records: Sequence[Record]) -> Iterator[tuple[str, list[Record]]]:
    """Yield a title and the records, for each network and load."""
    groups: dict[tuple[str, float | None], list[Record]] = {}
    for record in records:
        groups.setdefault((record["env"], record["load"]), []).append(record)
    for (env, load), group in groups.items():
        yield env if load is None else f"{env} at load {load:.4g}", group


def results_json(records: Sequence[Record], settings: Mapping[str, object], **more: object) -> str:
    """The text of a JSON result file. `more` holds further top-level fields, such as the ranking."""
    versions = {"crw-gym": crw_gym.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("gymnasium", "numba", "numpy", "scipy")}
    heading = {"format": FORMAT, "versions": versions, "settings": dict(settings)}
    return to_json(heading | more | {"results": list(records)})


def results_csv(records: Sequence[Record], extra: Sequence[str] = ()) -> str:
    """The text of a CSV result file. A diverging run has the cost `inf`, so that nobody takes it for a real cost."""
    unbounded = dict.fromkeys(["mean_cost", "plain_cost", "mean_delay"], math.inf) | {"ci95": None, "plain_ci95": None}
    rows = [record | unbounded if record["diverging"] else record for record in records]
    rows = [{**row, **track_label(row)} for row in rows]
    times = [_time_columns(row) for row in rows]
    blank = dict.fromkeys(name for own in times for name in own)  # networks differ in their queues
    rows = [
        {name: row[name] for name in [*_COLUMNS, *extra]} | blank | own for row, own in zip(rows, times, strict=True)
    ]
    return to_csv(rows, FORMAT)


def _time_columns(record: Record) -> Record:
    """The record's times of jobs, if it has any, under names such as `wait[calls].within(0.25)`."""
    columns = {
        f"job_times_{name}": record["job_times"][name] for name in ("diverging", "settled") if "job_times" in record
    }
    for figure in record.get("job_times", {}).get("figures", ()):
        queue = "" if figure["queue"] is None else f"[{figure['queue']}]"
        name = f"{figure['time']}{queue}.{figure['statistic']}" + ("" if figure["at"] is None else f"({figure['at']})")
        columns |= {name: figure["value"], f"{name}_ci95": figure["ci95"]}
    return columns


def check_results_path(path: PathLike) -> None:
    """Refuse a path that `write_results` could not write, before any work is done."""
    if Path(path).suffix.lower() not in (".csv", ".json"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .csv or .json.")
    check_writable(path)


def write_results(path: PathLike, records: Sequence[Record], settings: Mapping[str, object]) -> None:
    """Write the records as CSV or as JSON, according to the path's suffix."""
    write_atomically(
        path, results_csv(records) if Path(path).suffix.lower() == ".csv" else results_json(records, settings)
    )
