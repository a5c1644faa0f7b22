"""`crw-gym train`: an agent, and its comparison with μ-MaxWeight."""

from argparse import Namespace
from pathlib import Path

from baselines.agents.loading import REFERENCE, load_agent
from baselines.benchmark.comparison import run_comparison
from baselines.cli import inputs, outputs
from baselines.evaluation.replications import RunPlan
from baselines.learning.training import Training


def run(args: Namespace) -> None:

    env, model = inputs.one_model(args)
    agent = Training(model, args.algo, args.minutes, args.steps, args.seed, args.out).run(args.command_line)
    slots = max(agent.origin["validation_slots"] // 10, 1_000)
    protocol = RunPlan(slots, 20, slots // 10)
    path = str(Path(args.out, "policy.zip"))
    outputs.print_records(
        run_comparison(env, model, {path: agent, REFERENCE: load_agent(REFERENCE, model)}, protocol), protocol
    )
    print(f"The learning curve is {Path(args.out, 'curve.png')}. Use the policy with --agent {path}")
