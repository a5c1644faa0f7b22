"""Turns the parsed arguments that several commands share into models, agents and options."""

import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from baselines.agents.loading import load_agent
from baselines.agents.names import parse_setting
from baselines.environments import model_for
from baselines.evaluation.agent import Agent
from crw_gym.env.model import Model
from crw_gym.network.catalogue import CATALOGUE


def keywords(args: Namespace) -> dict[str, Any]:
    """The environment keywords that were given with `--set`."""
    return dict(map(parse_setting, args.set))


def models(args: Namespace) -> list[tuple[str, Model]]:
    """The name and the model of each network, at each load of `--load`."""
    settings = keywords(args)
    loads: list[dict[str, float]] = [{}]
    if args.load is not None:
        if "load" in settings:
            raise ValueError(f"--load {args.load} and --set load={settings['load']} are both given. Use one.")
        if re.fullmatch(r"0,[0-9]+", args.load):
            raise ValueError(f"--load {args.load} has a decimal comma. Write {args.load.replace(',', '.')}.")
        try:
            loads = [{"load": load} for load in dict.fromkeys(map(float, args.load.split(",")))]
        except ValueError:
            raise ValueError(f"--load takes numbers such as 0.1,0.5,0.9, got {args.load!r}.") from None
    return [(env, model_for(env, **settings, **load)) for env in dict.fromkeys(args.env or CATALOGUE) for load in loads]


def one_model(args: Namespace) -> tuple[str, Model]:
    """The name and the model, for a command that takes only one network and one load."""
    first, *more = models(args)
    if more:
        raise ValueError(f"{args.command} takes one load, got --load {args.load}.")
    return first


def agents(args: Namespace, model: Model, default: Sequence[str]) -> dict[str, Agent]:
    """The agents of `--agent`, or else the `default` ones, each under its spec, such as "mu-maxweight:theta=5"."""
    return {spec: load_agent(spec, model, allow_pickle=args.allow_pickle) for spec in args.agent or default}


def tracks(args: Namespace) -> dict[str, str]:
    """Whether each agent named in `--track` is model-free or model-based. Its name may itself hold an "="."""
    stated = {}
    for text in args.track:
        name, equals, track = text.rpartition("=")
        if not equals:
            raise ValueError(f"--track takes NAME=model-free or NAME=model-based, got {text!r}.")
        stated[name] = track
    return stated


def run_options(args: Namespace) -> dict[str, Any]:
    """The options of the simulation that the user set, as keywords for a `RunPlan` or a `CellPlan`."""
    names = ("slots", "replications", "warmup", "seed", "precision", "budget")
    return {name: value for name in names if (value := getattr(args, name)) is not None}
