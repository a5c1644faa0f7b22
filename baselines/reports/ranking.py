"""Ranks entries across networks, following rliable (Agarwal and others, 2021).

A run's gap is its excess over the network's best known cost, as a share of that cost. Its score is 1 / (1 + gap), or 0
if it diverged, failed or is missing. Entries are ranked by their mean score.
docs/reference/benchmark.md gives the reasons.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from baselines.reports.results import Record, common_label, grouped, grouped_by, stable
from crw_gym.checks import Array

PROFILE_GAPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_DRAWS = 2_000  # bootstrap samples

Standing = dict[str, Any]  # an entry's row of the ranking, as JSON holds it


class BestKnown(NamedTuple):
    """The best known cost on one network, and the positive `scale` by which an excess over it is divided."""

    best: float
    scale: float

    def gap(self, record: Record) -> float:
        return max(record["mean_cost"] - self.best, 0) / self.scale if stable(record) else math.inf

    def error(self, record: Record) -> float:
        """The standard error of the gap."""
        if not (stable(record) and record["ci95"]):
            return 0.0
        return record["ci95"] / special.stdtrit(record["replications"] - 1, 0.975) / self.scale


def best_known(group: Sequence[Record]) -> BestKnown:
    """The optimum of one network, or else the lowest cost that some entry reaches with every one of its seeds.

    If a single seed could set the best cost, then its divergence would raise the scores of its entry's other seeds.
    """
    costs = [record["mean_cost"] for record in group if stable(record)]
    best, uncertainty = group[0]["optimum"], 0.0
    if best is None:
        all_stable = [runs for runs in grouped_by(group, "entry").values() if all(map(stable, runs))]
        settled = [runs for runs in all_stable if all(run["settled"] for run in runs)]
        reached = [max((run["mean_cost"], run["ci95"] or 0.0) for run in runs) for runs in settled or all_stable]
        best, ci95 = min(reached, default=(max(costs, default=math.nan), 0.0))
        uncertainty = ci95 if settled else 0.0
    # A best cost that cannot be told from zero cannot be divided by, so the median of the others is the scale then.
    typical = float(np.median([abs(cost) for cost in costs if cost != best] or [1.0]))
    return BestKnown(best, abs(best) if abs(best) > max(uncertainty, 1e-7 * typical) else typical or 1.0)


def entry_gap(gaps: Array) -> Array:
    """The gap at which the score 1 / (1 + gap) has its mean, along the last axis."""
    return _as_gap(np.mean(1 / (1 + gaps), axis=-1))


def rank(records: Sequence[Record]) -> list[Standing]:
    """Return a standing for each entry, best first. Entries with equal scores share a rank.

    `rank` is the place among all entries, and `track_rank` the place among those of the same track.
    """
    networks = [(best_known(group), grouped_by(group, "entry")) for _, group in grouped(records)]
    standings: list[Standing] = [
        _standing(entry, [(known, entries.get(entry, [])) for known, entries in networks]) | common_label(runs)
        for entry, runs in grouped_by(records, "entry").items()
    ]
    standings.sort(key=lambda standing: -standing["score"])
    ranking = []
    for standing in standings:
        better = [other["track"] for other in standings if other["score"] > standing["score"] + 1e-12]
        ranking.append({"rank": 1 + len(better), **standing, "track_rank": 1 + better.count(standing["track"])})
    return ranking


def _standing(entry: str, cells: Sequence[tuple[BestKnown, list[Record]]]) -> Standing:
    """One entry's row of the ranking. `cells` holds the best known cost and the entry's runs, for each network.

    Each network has the same weight, which its runs share equally. A bootstrap sample redraws the runs within each
    network, and adds normal noise with each run's standard error.
    """
    rng = np.random.default_rng(0)
    gaps, draws, weights = [], [], []
    for known, runs in cells:
        own, errors = np.array([(known.gap(run), known.error(run)) for run in runs] or [(math.inf, 0.0)]).T
        picks = rng.integers(len(own), size=(_DRAWS, len(own)))  # the stratified bootstrap
        gaps.append(own)
        # The floor of -0.5 keeps a very noisy draw away from the pole of the score at a gap of -1.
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
    """The weighted mean of the middle half of the scores, along the last axis."""
    order = np.argsort(scores, axis=-1)
    above = np.cumsum(weights[order], axis=-1)
    inside = np.clip(above, 0.25, 0.75) - np.clip(above - weights[order], 0.25, 0.75)
    return 2 * np.sum(inside * np.take_along_axis(scores, order, axis=-1), axis=-1)


def _as_gap(score: Array) -> Array:
    """The gap that has this score. It is rounded, so that a perfect score gives exactly 0."""
    with np.errstate(divide="ignore"):
        return np.round(np.maximum(1 / np.round(score, 14) - 1, 0), 12)


def _interval(scores: Array) -> list[float | None]:
    """The 95% interval of the gap, from bootstrap samples of the score. None stands for infinity."""
    return [_finite(gap) for gap in _as_gap(np.quantile(scores, [0.975, 0.025]))]


def _finite(gap: Array) -> float | None:
    return float(gap) if np.isfinite(gap) else None
