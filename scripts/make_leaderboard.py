"""Fill the tables of docs/reference/results.md from one run of `crw-gym benchmark`, without simulating anything.

python scripts/make_leaderboard.py runs/all              # from a new run, which also replaces docs/leaderboard.csv
python scripts/make_leaderboard.py docs/leaderboard.csv  # from the stored figures, with the present labels
"""

import argparse
import csv
import json
import re
from pathlib import Path

from baselines.agents.tracks import label_of_spec
from baselines.infrastructure.table import Table, as_markdown
from baselines.reports import tables
from baselines.reports.ranking import rank
from baselines.reports.results import Record, grouped, results_csv, stable, track_label
from crw_gym.files import write_atomically

DOCS = Path(__file__).parent.parent / "docs"
LEARNED = ["trained-ppo", "trained-field"]
BEATEN = "† A classic rule costs less than this learner, and their intervals do not overlap."
TEXT_COLUMNS = {"env", "agent", "entry", "status", "note", "method", "track", "uses"}

# Published costs, by network and then by the number that their source has in docs/reference/results.md.
PUBLISHED = {
    "CrissCrossIL": {1: "0.671"},
    "CrissCrossBM": {1: "2.833"},
    "CrissCrossIH": {1: "10.01"},
    "CrissCrossBH": {1: "15.35"},
    "Reentrant6": {1: "14.13 ± 0.21", 2: "13.9", 3: "13.6"},
    "Reentrant9": {1: "23.27 ± 0.25", 2: "21.3", 3: "22.0"},
    "Reentrant12": {1: "32.17 ± 0.56", 2: "29.4", 3: "29.7"},
    "Reentrant15": {1: "39.30 ± 0.61", 2: "36.8", 3: "36.2"},
    "Reentrant18": {1: "51.47 ± 0.97", 2: "42.9", 3: "45.7"},
    "Reentrant21": {1: "55.12 ± 1.81", 2: "55.1", 3: "52.8"},
    "Reentrant30": {3: "77.8"},
    "ReentrantLine6": {3: "13.7"},
    "ReentrantLine15": {3: "36.2"},
    "ReentrantLine30": {3: "75.5"},
    "Reentrant6Hyper": {3: "29.9"},
    "Reentrant12Hyper": {3: "61.1"},
    "Reentrant21Hyper": {3: "108.0"},
}

Networks = dict[str, dict[str, Record]]  # by the network's short name, and then by agent


def read_csv(path: Path) -> list[Record]:
    """The records of a result file in CSV, which has all the fields that the tables need."""
    words = {"": None, "True": True, "False": False, "inf": float("inf")}

    def parse(column: str, text: str) -> object:
        if column in TEXT_COLUMNS:
            return text
        return words[text] if text in words else json.loads(text)

    with path.open(encoding="utf-8", newline="") as file:
        return [{column: parse(column, text) for column, text in row.items()} for row in csv.DictReader(file)]


def heading(title: str, spec: str) -> str:
    return f"{title} ({label_of_spec(spec)['track']})"


LEARNED_HEADINGS = [heading(name, name) for name in LEARNED]


def by_network(records: list[Record]) -> Networks:
    """Index the records. A later record of the same network and agent replaces an earlier one."""
    return {re.sub(r"^CRW-|-v0$", "", own[0]["env"]): {r["agent"]: r for r in own} for _, own in grouped(records)}


def cost(agents: dict[str, Record], name: str) -> str:
    return tables.cost_text(agents[name]).replace("not applicable", "") if name in agents else ""


def best_classic(agents: dict[str, Record]) -> Record | None:
    """The record of the best agent that is not learned. Of equal costs the first, untuned one is taken."""
    rules = [record for name, record in agents.items() if name not in [*LEARNED, "optimal"] and stable(record)]
    return min(rules, key=lambda record: (not record["settled"], record["mean_cost"]), default=None)


def learned_cost(agents: dict[str, Record], name: str) -> str:
    """A learner's cost, marked if the whole interval of the best classic rule lies below its own."""
    own, rule = agents.get(name), best_classic(agents)
    beaten = own and rule and stable(own) and rule["mean_cost"] + rule["ci95"] < own["mean_cost"] - own["ci95"]
    return cost(agents, name) + (f" {BEATEN[0]}" if beaten else "")


def costs(networks: Networks) -> Table:
    rows = []
    for name, agents in networks.items():
        optimum = next(iter(agents.values()))["optimum"]
        known = "" if optimum is None else f"{optimum:.5g}"
        best = best_classic(agents)
        rule = "" if best is None else f"{tables.cost_text(best)} ({best['agent']}, {track_label(best)['track']})"
        rows.append([name, known, cost(agents, "mu-maxweight"), rule, *(learned_cost(agents, a) for a in LEARNED)])
    header = ["network", "optimum", heading("μ-MaxWeight", "mu-maxweight"), "best classic rule", *LEARNED_HEADINGS]
    return Table("", header, rows)


def published(networks: Networks) -> Table:
    rows = [
        [name, *(figures.get(source, "") for source in (1, 2, 3)), *(cost(networks[name], a) for a in LEARNED)]
        for name, figures in PUBLISHED.items()
        if name in networks
    ]
    return Table("", ["network", "PPO (1)", "(2)", "(3), from empty", *LEARNED_HEADINGS], rows)


def with_legend(table: Table, records: list[Record]) -> str:
    """The table as Markdown, with an explanation of each mark that appears in it."""
    text = " ".join(cell for row in table.rows for cell in row)
    return as_markdown(table._replace(notes=[line for line in [*tables.legend(records), BEATEN] if line[0] in text]))


def ranking(records: list[Record]) -> str:
    """A table for each track, and then what each agent uses."""
    parts = [f"### {table.title}\n\n{as_markdown(table)}" for table in tables.ranking_tables(rank(records))]
    return "\n".join([*parts, "".join(f"- {note}\n" for note in tables.track_notes(records))])


def block(name: str) -> re.Pattern[str]:
    """Matches the text that stands between a block's two comments in the page."""
    return re.compile(rf"(?<=<!-- {name} -->\n\n).*?(?=\n<!-- /{name} -->)", re.DOTALL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path, help="the run's folder or its results.json, or else a CSV of results")
    parser.add_argument("--docs", type=Path, default=DOCS, help="the manual's folder")
    parser.add_argument("--fine", type=Path, help="the results.json of a longer run, for the published networks")
    args = parser.parse_args()
    if args.run.suffix == ".csv":
        records, settings = read_csv(args.run), {}
    else:
        data = json.loads(((args.run if args.run.is_dir() else args.run.parent) / "results.json").read_bytes())
        records, settings = data["results"], data["settings"]
    networks = by_network(records)
    finest = records + (json.loads(args.fine.read_bytes())["results"] if args.fine else [])
    if settings.get("keywords") or len(networks) < len(list(grouped(records))):
        parser.error("the page is for the networks as they are registered. Run without --set and --load.")
    if failures := tables.failures(records):
        parser.error(f"{failures[0]}. Run the benchmark again.")
    page = (args.docs / "reference/results.md").read_text("utf-8")
    blocks = {
        "ranking": ranking(records),
        "costs": with_legend(costs(networks), records),
        "published": with_legend(published(by_network(finest)), finest),
    }
    if settings:
        short = sum(map(tables.stopped_short, records))
        blocks["run"] = (
            f"{settings['protocol']} Of the {sum(map(stable, records))} cells with a cost, {short} stopped short of "
            "that aim. [leaderboard.csv](../leaderboard.csv) holds every cell.\n"
        )
    for name, text in blocks.items():
        before, after = block(name).split(page)
        page = before + text + after
    write_atomically(args.docs / "leaderboard.csv", results_csv(records))
    write_atomically(args.docs / "reference/results.md", page)


if __name__ == "__main__":
    main()
