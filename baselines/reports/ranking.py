"""One ranking across networks, after rliable (Agarwal and others, 2021). docs/benchmarking.md gives the reasons."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from baselines.reports.results import Record, grouped, stable
from crw_gym.checks import Array

PROFILE_GAPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_DRAWS = 2_000

Standing = dict[str, Any]  # an entry's row of the ranking, as JSON holds it


class Yardstick(NamedTuple):
    """What the costs on one network are held against."""

    best: float
    scale: float

    def gap(self, record: Record) -> float:
        return max(record["mean_cost"] - self.best, 0) / self.scale if stable(record) else math.inf

    def error(self, record: Record) -> float:
        """The standard error of the gap."""
        if not (stable(record) and record["ci95"]):
            return 0.0
        return record["ci95"] / special.stdtrit(record["replications"] - 1, 0.975) / self.scale


def by_entry(records: Sequence[Record]) -> dict[str, list[Record]]:
    entries: dict[str, list[Record]] = {}
    for record in records:
        entries.setdefault(record["entry"], []).append(record)
    return entries


def yardstick(group: Sequence[Record]) -> Yardstick:
    """The optimum, or else the lowest cost that some entry reaches with every one of its seeds.

    Were a single seed to set it, that seed could raise the scores of its fellows by diverging.
    """
    costs = [record["mean_cost"] for record in group if stable(record)]
    best, doubt = group[0]["optimum"], 0.0
    if best is None:
        whole = [runs for runs in by_entry(group).values() if all(map(stable, runs))]
        settled = [runs for runs in whole if all(run["settled"] for run in runs)]
        reached = [max((run["mean_cost"], run["ci95"] or 0.0) for run in runs) for runs in settled or whole]
        best, ci95 = min(reached, default=(max(costs, default=math.nan), 0.0))
        doubt = ci95 if settled else 0.0
    # Nothing is a share of zero, so there the typical cost stands in.
    typical = float(np.median([abs(cost) for cost in costs if cost != best] or [1.0]))
    return Yardstick(best, abs(best) if abs(best) > max(doubt, 1e-7 * typical) else typical or 1.0)


def entry_gap(gaps: Array) -> Array:
    """The gap at which the score 1 / (1 + gap) has its mean, along the last axis."""
    return _as_gap(np.mean(1 / (1 + gaps), axis=-1))


def rank(records: Sequence[Record]) -> list[Standing]:
    """The entries, best first. Equal ones share a rank."""
    boards = [(yardstick(group), by_entry(group)) for _, group in grouped(records)]
    standings = [
        _standing(entry, [(stick, entries.get(entry, [])) for stick, entries in boards]) for entry in by_entry(records)
    ]
    standings.sort(key=lambda standing: -standing["score"])
    return [
        {"rank": 1 + sum(other["score"] > standing["score"] + 1e-12 for other in standings)} | standing
        for standing in standings
    ]


def _standing(entry: str, cells: Sequence[tuple[Yardstick, list[Record]]]) -> Standing:
    """`cells` holds the entry's runs on each network."""
    rng = np.random.default_rng(0)
    gaps, draws, weights = [], [], []
    for stick, runs in cells:
        own, errors = np.array([(stick.gap(run), stick.error(run)) for run in runs] or [(math.inf, 0.0)]).T
        picks = rng.integers(len(own), size=(_DRAWS, len(own)))  # the stratified bootstrap
        gaps.append(own)
        draws.append(np.maximum(own[picks] + errors[picks] * rng.standard_normal(picks.shape), -0.5))
        weights.append(np.full(len(own), 1 / (len(own) * len(cells))))
    gap, weight = np.concatenate(gaps), np.concatenate(weights)
    scores, drawn = 1 / (1 + gap), 1 / (1 + np.hstack(draws))
    outcomes = Counter(_outcome(run) for _, runs in cells for run in runs or [{"status": "not applicable"}])
    return {
        "entry": entry,
        "seeds": max(len(runs) for _, runs in cells),
        "score": float(scores @ weight),
        "gap": _finite(_as_gap(scores @ weight)),
        "gap_interval": _interval(drawn @ weight),
        "iqm_gap": _finite(_as_gap(_interquartile_mean(scores, weight))),
        "iqm_gap_interval": _interval(_interquartile_mean(drawn, weight)),
        "profile": {f"{limit:g}": round(float(weight[gap <= limit].sum()), 12) for limit in PROFILE_GAPS},
        "cells": {name: outcomes[name] for name in ("settled", "unsettled", "diverging", "failed", "missing")},
    }


def _outcome(record: Record) -> str:
    if record["status"] != "ok":
        return "failed" if record["status"] == "failed" else "missing"
    return "diverging" if record["diverging"] else "settled" if record["settled"] else "unsettled"


def _interquartile_mean(scores: Array, weights: Array) -> Array:
    """Of the middle half by weight, along the last axis."""
    order = np.argsort(scores, axis=-1)
    above = np.cumsum(weights[order], axis=-1)
    inside = np.clip(above, 0.25, 0.75) - np.clip(above - weights[order], 0.25, 0.75)
    return 2 * np.sum(inside * np.take_along_axis(scores, order, axis=-1), axis=-1)


def _as_gap(score: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.round(np.maximum(1 / np.round(score, 14) - 1, 0), 12)


def _interval(scores: Array) -> list[float | None]:
    return [_finite(gap) for gap in _as_gap(np.quantile(scores, [0.975, 0.025]))]


def _finite(gap: Array) -> float | None:
    return float(gap) if np.isfinite(gap) else None
