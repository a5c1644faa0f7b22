"""`crw-gym list` prints the environment ids and the built-in agents."""

from argparse import Namespace

from baselines.agents.names import AGENTS, options_of
from baselines.infrastructure.table import Table, print_table
from crw_gym.network.catalogue import CATALOGUE


def run(args: Namespace) -> None:
    ids = [[env_id, entry.actions, entry.summary] for env_id, entry in CATALOGUE.items()]
    ids.append(["CRW-v0", "index", "your own: gym.make(..., network=...); here, give the file"])
    print_table(Table("Environments", ["id", "actions", "network"], ids, text_columns=3))
    names = [[name, summary, " ".join(options_of(name))] for name, (_, summary) in AGENTS.items()]
    notes = ["Options follow a colon: mu-maxweight:theta=0.5,ties=serve. A saved policy or module:factory will do too."]
    print_table(Table("Agents", ["name", "policy", "options"], names, notes, text_columns=3))
