"""The experiments of Wunder, Zhou and Kasparick's paper, for `crw-gym reproduce`.

docs/background/paper.md discusses them.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from baselines.agents.loading import load_agent
from baselines.benchmark.comparison import run_comparison
from baselines.environments import model_for
from baselines.evaluation.replications import RunPlan
from baselines.infrastructure import figures
from baselines.reports import plots
from baselines.reports.results import Record, results_csv
from crw_gym.files import PathLike, write_atomically

RATES = [k / 10 for k in range(1, 10)]
THETAS = [0.1, 0.3, 1, 3, 10, 30, 100]

_AS_IN_THE_PAPER = RunPlan(slots=10_000, replications=100)
_STEADY = RunPlan(slots=400_000, replications=20, warmup=100_000)


class Experiment(NamedTuple):
    """The results behind one figure, which plots the cost against the records' field `x_field`."""

    name: str
    panels: dict[str, list[Record]]  # by title
    x_field: str = "load"
    xlabel: str = "arrival rate"
    extra: Sequence[str] = ()  # fields that the CSV has beyond the usual ones

    def write(self, folder: PathLike) -> Iterator[Path]:
        """Write the CSV file and then the picture, and yield each path once it is written."""
        records = [record for panel in self.panels.values() for record in panel]
        write_atomically(table := Path(folder, f"{self.name}.csv"), results_csv(records, self.extra))
        yield table
        figures.save(plots.cost_curves(self.panels, self.x_field, self.xlabel), table.with_suffix(".png"))
        yield table.with_suffix(".png")


def _run(env: str, specs: Sequence[str], protocol: RunPlan, load: float) -> list[Record]:
    model = model_for(env, load=load)
    return run_comparison(env, model, {spec: load_agent(spec, model) for spec in specs}, protocol)


def _against_rate(env: str, specs: Sequence[str]) -> list[Record]:
    """Run the agents at each arrival rate. On the network of Fig. 1.1 that rate equals the load."""
    return [record for rate in RATES for record in _run(env, specs, _AS_IN_THE_PAPER, rate)]


def _against_theta(env: str, h0: str) -> list[Record]:
    """Run the three policies that have a parameter θ at each value of it, at load 0.9."""
    runs = [(family, theta) for family in ("h-maxweight-exp", "h-maxweight-log", "mu-maxweight") for theta in THETAS]
    records = _run(env, [f"{family}:theta={theta},h0={h0}" for family, theta in runs], _STEADY, 0.9)
    return [r | {"agent": family, "theta": theta, "h0": h0} for r, (family, theta) in zip(records, runs, strict=True)]


def experiments() -> Iterator[Experiment]:
    """Yield the experiments one by one. Each is simulated only when the caller asks for it."""
    h_maxweight = ["h-maxweight-exp:theta=1", "h-maxweight-exp:theta=10", "h-maxweight-log:theta=10"]
    paper = ["maxweight", *h_maxweight, "mu-maxweight"]
    ties = [f"maxweight:ties={rule}" for rule in ("idle", "serve", "random")]
    for name, title, env, specs in [
        ("fig5_1a", "Fig. 5.1(a): equal weights", "CRW-Fig11-v0", paper),
        ("fig5_1b", "Fig. 5.1(b): Q5 costs five times as much", "CRW-Fig11Weighted-v0", paper),
        ("ties", "The tie rule, on Fig. 1.1 with equal weights", "CRW-Fig11-v0", ties),
    ]:
        yield Experiment(name, {title: _against_rate(env, specs)})
    panels = {
        "Weighted Fig. 1.1 at load 0.9, linear h0": _against_theta("CRW-Fig11Weighted-v0", "linear"),
        "Tandem at load 0.9, fluid h0": _against_theta("CRW-Tandem-v0", "fluid"),
    }
    yield Experiment("theta", panels, "theta", "θ", ("theta", "h0"))
