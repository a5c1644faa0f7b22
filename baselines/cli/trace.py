"""`crw-gym trace` draws the queue lengths and the controls of agents over time, on common random numbers."""

from argparse import Namespace

from baselines.agents.names import REFERENCE
from baselines.cli import inputs
from baselines.infrastructure import figures
from baselines.reports.traces import plot_recordings, record


def run(args: Namespace) -> None:
    figures.check_picture_path(args.out)
    _, model = inputs.one_model(args)
    agents = inputs.agents(args, model, ["maxweight", REFERENCE])
    runs = {name: record(agent, model, slots=args.slots, seed=args.seed) for name, agent in agents.items()}
    figures.save(plot_recordings(runs), args.out)
    print(args.out)
