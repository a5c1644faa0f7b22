"""`crw-gym regions`: what agents play, over two queues."""

from argparse import Namespace

from baselines.agents.loading import REFERENCE, parse_value
from baselines.cli import inputs
from baselines.plumbing import figures
from baselines.reports.regions import plot_decisions


def run(args: Namespace) -> None:

    figures.check_picture_path(args.out)
    _, model = inputs.one_model(args)
    agents = inputs.agents(args, model, ["maxweight", REFERENCE])
    queues = [name.strip() for name in args.queues.split(",")] if args.queues else (0, 1)
    others = parse_value(args.others.strip())
    figures.save(plot_decisions(agents, model, queues, max_queue=args.max_queue, others=others), args.out)
    print(args.out)
