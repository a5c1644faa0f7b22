"""`crw-gym reproduce`: the paper's experiments."""

from argparse import Namespace

from baselines.benchmark.paper import reproduce


def run(args: Namespace) -> None:

    for path in reproduce(args.out):
        print(path, flush=True)
