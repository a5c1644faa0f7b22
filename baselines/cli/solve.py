"""`crw-gym solve` computes the optimal average cost of a network whose queues are truncated at caps."""

from argparse import Namespace

from baselines.agents.names import parse_value
from baselines.cli import inputs
from baselines.infrastructure.files import to_json
from baselines.infrastructure.table import Table, print_table
from baselines.optimum import solver
from baselines.optimum.truncated_solution import MAX_BOUNDARY_MASS
from baselines.reports import results


def run(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    solution = solver.solve(model, args.max_queue and parse_value(args.max_queue.strip()))
    if args.json:
        figures = {name: getattr(solution, name) for name in solver.FIGURES}
        print(to_json({"format": results.FORMAT, "env": env, **figures, "verified": solution.verified}), end="")
        return
    total = solution.total_cap
    label = "optimal cost within the caps" if args.max_queue else "optimal cost"
    rows = [
        [label if solution.verified else "unverified estimate", f"{solution.cost:.5g}"],
        ["bounds", "{:.6g} to {:.6g}".format(*solution.bounds)],
        ["caps", ", ".join(map(str, solution.caps)) + (f", and {total} in all" if total else "")],
        ["boundary mass", f"{solution.boundary_mass:.2g}"],
    ]
    notes = ["The bounds are for the truncated problem. The boundary mass is the share of time spent at a cap."]
    if args.max_queue and solution.boundary_mass > MAX_BOUNDARY_MASS:
        notes.append("That is enough to bias the cost. Raise --max-queue, or leave it out.")
    print_table(Table(f"{env} at load {model.load:.4g}", ["", ""], rows, notes, text_columns=2))
