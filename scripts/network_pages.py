"""The site's page for each id, made from the catalogue and the leaderboard. `build_docs.py` calls this.

No environment is made and nothing is simulated, so that the transition law need not be compiled.
"""

import csv
import inspect
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.image import imsave

from baselines.agents.tracks import label_of_spec
from baselines.evaluation.replications import with_interval
from crw_gym import Network
from crw_gym.env.model import Model
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.render.text import routes
from crw_gym.render.viewer import Viewer

Result = dict[str, str]  # a row of leaderboard.csv

MOST_LISTED_ACTIONS = 256


def table(header: Sequence[str], rows: Iterable[Sequence[object]], numeric: Sequence[str] = ()) -> str:
    """A Markdown table, in which the columns named in `numeric` are aligned to the right."""
    rule = ["--:" if title in numeric else "---" for title in header]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, rule, *rows])


def listing(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def moves(network: Network) -> list[str]:
    """From where to where each activity moves packets, with an arrow at which no line breaks."""
    return [route.replace(" -> ", "&nbsp;→&nbsp;") for route in routes(network)]


def description_and_source(env_id: str) -> tuple[str, str]:
    """The two parts of the docstring of the function that builds this id's network."""
    build = CATALOGUE[env_id].build
    description, _, source = (inspect.getdoc(getattr(build, "func", build)) or "").partition("\nSource: ")
    if not source:
        raise ValueError(f"End the docstring of the builder of {env_id} with a paragraph that starts 'Source: '.")
    return description, source


def observations(model: Model) -> Iterator[str]:
    network = model.network
    yield "## Observations and rewards"
    yield (
        f"The observation space is a `Box` of shape `{model.observation_space().shape}` and type `float32`. "
        "The reward is minus the sum of each queue's length times its holding cost"
        + (", less the cost of each packet that was lost." if network.loss_cost.any() else ".")
        + (" Each activity's own cost is charged too." if network.activity_costs.any() else "")
        + (" Each packet that is not in service is charged its waiting cost." if network.waiting_cost.any() else "")
    )
    rows = [
        [i, f"the length of `{name}`", f"{network.arrival_rates[i]:.4g}", f"{network.costs[i]:g}"]
        for i, name in enumerate(network.queue_names)
    ]
    for mode in (mode for mode in network.modes if mode.observed):
        elapsed = ", plus the share of that state that has passed" if mode.kind == "cycle" else ""
        rows.append([len(rows), f"the state of `{mode.name}` as an index into {listing(mode.states)}{elapsed}", "", ""])
    for j in np.flatnonzero(network.is_held):
        rows.append([len(rows), f"the servers that `{network.activity_names[j]}` holds", "", ""])
    header = ["Entry", "Meaning", "Arrival rate", "Holding cost"]
    for title, values in {"Waiting cost": network.waiting_cost, "Abandonment": network.abandonment}.items():
        if values.any():
            header.append(title)
            rows = [[*row, f"{values[k]:g}" if k < len(values) else ""] for k, row in enumerate(rows)]
    yield table(header, rows, numeric=["Entry", *header[2:]])


def activities(network: Network) -> Iterator[str]:
    yield "## Activities"
    yield "An activity moves packets, and needs a server of each of its resources while it runs. " + (
        "Its rate is the probability that it completes in a slot."
        if network.events == "independent"
        else f"Rates are per unit of time, which is {network.event_rate:.4g} slots."
    )
    rows = [
        [
            j,
            f"`{network.activity_names[j]}`",
            move,
            listing(network.resource_names[r] for r in np.flatnonzero(network.C[:, j])),
            f"{network.service_rates[j]:.4g}",
        ]
        for j, move in enumerate(moves(network))
    ]
    yield table(["Number", "Activity", "Moves packets", "Resources", "Mean rate"], rows, ["Number", "Mean rate"])
    if (network.servers > 1).any():
        servers = zip(network.resource_names, network.servers, strict=True)
        yield f"The numbers of servers are: {', '.join(f'{count} in `{name}`' for name, count in servers)}."
    if not network.preemptive.all():
        names = listing(network.resource_names[r] for r in np.flatnonzero(~network.preemptive))
        yield f"A service at {names} cannot be interrupted. Its server stays busy, whatever the action says."
    if not network.idle.all():
        names = listing(network.resource_names[r] for r in np.flatnonzero(~network.idle))
        yield f"{names} cannot idle. If the action leaves it idle, its first admissible activity runs."


def index_actions(model: Model) -> Iterator[str]:
    yield (
        "Each action is one set of activities that can run together, and action k is row k of "
        "`env.unwrapped.controls`. An activity that finds no packet stays idle. The action mask marks the actions "
        "in which that does not happen."
    )
    if len(model.controls) <= MOST_LISTED_ACTIONS:
        activities_and_routes = zip(model.network.activity_names, moves(model.network), strict=True)
        labels = [f"`{name}`&nbsp;({move})" for name, move in activities_and_routes]
        running = (", ".join(labels[j] for j in np.flatnonzero(control)) for control in model.controls)
        yield table(["Action", "Runs"], [(k, names or "nothing") for k, names in enumerate(running)], ["Action"])


def resource_actions(model: Model) -> Iterator[str]:
    yield "An action is a vector of whole numbers with the following entries."
    names, layout, rows = model.network.activity_names, model.coding.by_resource, []
    for entry, members in enumerate(np.split(layout.entries.row, layout.entries.start[1:-1])):
        if layout.pool[entry]:
            meaning = f"The number of servers on `{names[members[0]]}`, from 0 to {layout.pool[entry]}."
        else:
            meaning = f"0 idles, {', '.join(f'{k} runs `{names[j]}`' for k, j in enumerate(members, 1))}."
        rows.append([entry, meaning])
    yield table(["Entry", "Meaning"], rows, ["Entry"])


def score_actions(model: Model) -> Iterator[str]:
    yield (
        f"An action gives each of the {model.network.num_activities} activities a score, in the order of the table "
        "above. Of all the sets of activities that have packets and can run together, the environment runs the one "
        "with the highest total score. There is no action mask."
    )


def cost(result: Result) -> str:
    if result["diverging"] == "True":
        return "diverging"
    mark = " \\*" if result["settled"] != "True" else " \\~" if result["precise"] == "False" else ""
    return with_interval(float(result["mean_cost"]), float(result["ci95"])) + mark


def results(own: list[Result]) -> Iterator[str]:
    yield "## Results"
    if not own:
        yield "This network is not on the leaderboard."
        return
    optimum = f"The optimum is {float(own[0]['optimum']):.5g}." if own[0]["optimum"] else "No optimum is known."
    yield (
        f"These are average costs per slot in steady state at load {float(own[0]['load']):.3g}, with 95% intervals. "
        f"{optimum} [The results](../reference/results.md) give the protocol, and say what each agent uses."
    )
    rows = [
        [f"`{result['agent']}`", cost(result), label_of_spec(result["agent"])["track"]]
        for result in sorted(own, key=lambda result: float(result["mean_cost"]))
    ]
    yield table(["Agent", "Cost", "Track"], rows, ["Cost"])
    if any(row[1].endswith("*") for row in rows):
        yield "\\* The run does not show that it reached its steady state, so the cost may be too low."
    if any(row[1].endswith("~") for row in rows):
        yield "\\~ The budget of slots ran out before the interval was as narrow as asked."


def page(env_id: str, model: Model, own_results: list[Result]) -> Iterator[str]:
    """The paragraphs of one id's page."""
    description, source = description_and_source(env_id)
    yield f"# {env_id}"
    yield description
    yield f'```python\nenv = gym.make("crw_gym:{env_id}")\n```'
    yield f"[![The queues and activities of {env_id}]({env_id}.png)]({env_id}.png)"
    yield "Discs are queues, and squares are activities. Squares with the same letter share a resource."
    yield from observations(model)
    yield from activities(model.network)
    yield "## Actions"
    yield (
        f"The action space is `{' '.join(str(model.action_space()).split())}`, in the "
        f"[`{model.encoding}` encoding](../reference/environment.md#actions-and-masks)."
    )
    yield from {"index": index_actions, "resource": resource_actions, "scores": score_actions}[model.encoding](model)
    yield from results(own_results)
    yield "## Source"
    yield source[0].upper() + source[1:]


def draw(network: Network, path: Path) -> None:
    """Save a picture of the network in its initial state."""
    idle, first_states = np.zeros(network.num_activities, int), [0] * len(network.modes)
    imsave(path, np.asarray(Viewer(network, "rgb_array").render(network.initial, idle, 0, first_states)))


def write_all(docs: Path, folder: Path) -> None:
    """Write each id's page and picture into the folder, and `networks.md`, which lists them."""
    with (docs / "leaderboard.csv").open(encoding="utf-8", newline="") as file:
        leaderboard = [row for row in csv.DictReader(file) if row["status"] == "ok"]
    for env_id, entry in CATALOGUE.items():
        model = Model(env_id, actions=entry.actions)
        draw(model.network, folder / f"{env_id}.png")
        paragraphs = page(env_id, model, [row for row in leaderboard if row["env"] == env_id])
        (folder / f"{env_id}.md").write_text("\n\n".join(paragraphs) + "\n", "utf-8")
    rows = [[f"[{env_id}]({env_id}.md)", entry.summary] for env_id, entry in CATALOGUE.items()]
    toctree = "\n".join(["```{toctree}", ":hidden:", "", *CATALOGUE, "```"])
    index = f"# The networks, one by one\n\n{table(['Id', 'Network'], rows)}\n\n{toctree}\n"
    (folder / "networks.md").write_text(index, "utf-8")
