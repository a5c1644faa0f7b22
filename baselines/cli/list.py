"""`crw-gym list` prints the environment ids and the built-in agents."""

from argparse import Namespace

from baselines.agents.names import AGENTS, options_of
from baselines.agents.tracks import label_of_spec
from baselines.infrastructure.table import Table, print_table
from baselines.reports.tables import track_notes
from crw_gym.network.catalogue import CATALOGUE


def run(args: Namespace) -> None:
    ids = [[env_id, entry.actions, entry.summary] for env_id, entry in CATALOGUE.items()]
    ids.append(["CRW-v0", "auto", "your own: gym.make(..., network=...); here, give the file"])
    print_table(Table("Environments", ["id", "actions", "network"], ids, text_columns=3))
    rows = [[name, label_of_spec(name)["track"], AGENTS[name][1], " ".join(options_of(name))] for name in AGENTS]
    notes = track_notes([{"agent": name, "entry": name, "status": "ok"} for name in AGENTS])
    notes += ["Options follow a colon: mu-maxweight:theta=5,ties=serve. A saved policy or module:factory will do too."]
    print_table(Table("Agents", ["name", "track", "policy", "options"], rows, notes, text_columns=4))
