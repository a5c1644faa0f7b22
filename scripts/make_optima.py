"""Solve the catalogue again, and write the optimal costs that ship with the package.

It takes a few minutes on one core. Solutions are cached, so an interrupted call goes on where it stopped.
"""

import time

from baselines import solve
from baselines.benchmark.paper import RATES
from baselines.environments import model_for, problem_key
from baselines.infrastructure.files import to_json
from baselines.optimum.solver import FIGURES
from baselines.optimum.store import SHIPPED
from crw_gym.files import write_atomically

CRISS_CROSS = [f"CrissCross{balance}{traffic}" for traffic in "LMH" for balance in "IB"]
OTHERS = [
    "NModel",
    "ForkJoin",
    "Downlink2",
    "OnOff2",
    "LoadBalancer",
    "MakeToStock",
    "RybkoStolyar",
    "Bank2",
    "Polling",
]
PROBLEMS = [
    *((name, {"load": rate}) for name in ("Fig11", "Fig11Weighted") for rate in RATES),
    *((name, {}) for name in ["Tandem", *CRISS_CROSS, *OTHERS]),
]

if __name__ == "__main__":
    optima = []
    for name, keywords in PROBLEMS:
        model, began = model_for(f"CRW-{name}-v0", **keywords), time.process_time()
        solution = solve(model)
        print(f"{name} at load {model.load:g}: {solution} in {time.process_time() - began:.1f} CPU-seconds", flush=True)
        if not solution.verified:
            raise SystemExit(f"The optimum of {name} could not be verified, so nothing was written.")
        figures = {field: getattr(solution, field) for field in FIGURES}
        optima.append({"env": f"CRW-{name}-v0", "load": model.load, "problem": problem_key(model), **figures})
    write_atomically(SHIPPED, to_json({"format": 1, "optima": optima}))
