"""`crw-gym regions` draws the controls that agents choose, over the lengths of two queues."""

from argparse import Namespace

from baselines.agents.names import REFERENCE, parse_value
from baselines.cli import inputs
from baselines.infrastructure import figures
from baselines.reports.regions import plot_decisions


def run(args: Namespace) -> None:
    figures.check_picture_path(args.out)
    _, model = inputs.one_model(args)
    agents = inputs.agents(args, model, ["maxweight", REFERENCE])
    queues = [name.strip() for name in args.queues.split(",")] if args.queues else None
    others = parse_value(args.others.strip())
    modes = dict(map(_mode_and_state, args.mode))
    figures.save(plot_decisions(agents, model, queues, max_queue=args.max_queue, others=others, modes=modes), args.out)
    print(args.out)


def _mode_and_state(text: str) -> tuple[str, str]:
    mode, equals, state = text.partition("=")
    if not equals:
        raise ValueError(f"--mode takes MODE=STATE, such as sky=clear, got {text!r}.")
    return mode.strip(), state.strip()
