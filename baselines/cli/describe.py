"""`crw-gym describe`: a network's parts, load and bottleneck."""

from argparse import Namespace

from baselines.cli import inputs
from baselines.optimum.store import known_optimum
from baselines.reports.tables import Table, print_table
from crw_gym.controls.table import MAX_CONTROLS
from crw_gym.render.viewer import routes


def run(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    network = model.network
    load, bottleneck, _ = network.loading
    model.warn_if_overloaded()
    queues = zip(network.queue_names, network.arrival_rates, network.costs, strict=True)
    print_table(
        Table(
            "Queues",
            ["name", "arrival rate", "cost"],
            [[name, f"{a:.6g}", f"{c:g}"] for name, a, c in queues],
        )
    )
    C, activities = network.sparse_C, []
    for j, route in enumerate(routes(network)):
        resources = ", ".join(network.resource_names[r] for r in C.indices[C.indptr[j] : C.indptr[j + 1]])
        batch = " or ".join(f"{size} ({share:g})" for size, share in network.batches.get(j, {}).items())
        activities.append(
            [
                network.activity_names[j],
                route + f", in batches of {batch}" * bool(batch),
                resources,
                f"{network.service_rates[j]:.6g}",
            ]
        )
    print_table(Table("Activities", ["name", "route", "resources", "rate"], activities, text_columns=3))
    optimum = known_optimum(model)
    facts = [
        [
            "events",
            network.events + f", with {network.arrivals} arrivals" * (network.events == "independent"),
        ],
        ["controls", f"{len(model.table.parent):,}" if model.listable else f"more than {MAX_CONTROLS:,}"],
        ["actions", model.encoding],
        ["load", f"{load:.6g}"],
        ["bottleneck", ", ".join(network.resource_names[r] for r in bottleneck) or "no resource"],
        ["optimum", "not known; try crw-gym solve" if optimum is None else f"{optimum:.5g}"],
    ]
    print_table(Table(env, ["", ""], facts, text_columns=2))
