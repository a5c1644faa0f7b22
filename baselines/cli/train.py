"""`crw-gym train` trains an agent, and then compares it with μ-MaxWeight in steady state."""

import sys
from argparse import Namespace
from pathlib import Path

from baselines.agents.names import REFERENCE, parse_setting
from baselines.benchmark.comparison import run_comparison
from baselines.benchmark.protocol import CellPlan
from baselines.cli import inputs, outputs
from baselines.learning.training import Training
from baselines.policy.maxweight import MuMaxWeight
from baselines.reports.tables import Advice
from crw_gym.files import CannotWrite


def run(args: Namespace) -> int:
    env, model = inputs.one_model(args)
    settings = dict(map(parse_setting, args.setting))
    training = Training(model, args.algo, args.minutes, args.steps, args.seed, args.out, settings=settings)
    agent, path = training.run(args.command_line), str(Path(args.out, "policy.zip"))
    plan = CellPlan(budget=2 * agent.origin["validation_slots"], replications=20)
    records = run_comparison(env, model, {path: agent, REFERENCE: MuMaxWeight(model)}, plan)
    finer = "For finer figures use crw-gym evaluate --precision 0.2%."  # this command has no flags for the measurement
    outputs.print_records(records, plan, Advice(imprecise=finer, unsettled=finer, no_track=""))
    if training.unsaved:
        raise CannotWrite(training.unsaved)
    print(f"The learning curve is {Path(args.out, 'curve.png')}.")
    if training.failure or records[0]["diverging"]:
        reason = training.failure or "Training failed: the policy diverges. Allow more minutes."
        print(f"crw-gym: {reason}", file=sys.stderr)
        return 1
    print(f"Use the policy with --agent {path}")
    return 0
