"""The commands that look at a network or a policy without simulating it."""

from argparse import Namespace

from baselines.agents.loading import AGENTS, REFERENCE, options_of, parse_value
from baselines.cli import inputs
from baselines.optimum.store import known_optimum
from baselines.plumbing.files import to_json
from baselines.policy import conditions as stability
from baselines.policy.classic import CMu
from baselines.policy.field_policy import FieldPolicy
from baselines.reports.results import FORMAT
from baselines.reports.tables import Table, print_table
from crw_gym.controls.table import MAX_CONTROLS
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.render.viewer import routes


def list_all(args: Namespace) -> None:
    ids = [[env_id, entry.actions, entry.summary] for env_id, entry in CATALOGUE.items()]
    ids.append(["CRW-v0", "index", "your own: gym.make(..., network=...); here, give the file"])
    print_table(Table("Environments", ["id", "actions", "network"], ids, text_columns=3))
    names = [[name, summary, " ".join(options_of(name))] for name, (_, summary) in AGENTS.items()]
    notes = ["Options follow a colon: mu-maxweight:theta=0.5,ties=serve. A saved policy or module:factory will do too."]
    print_table(Table("Agents", ["name", "policy", "options"], names, notes, text_columns=3))


def describe(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    network = model.network
    load, bottleneck = network._capacity
    model.warn_if_overloaded()
    queues = zip(network.queue_names, network.arrival_rates, network.costs, strict=True)
    print_table(
        Table(
            "Queues",
            ["name", "arrival rate", "cost"],
            [[name, f"{a:.6g}", f"{c:g}"] for name, a, c in queues],
        )
    )
    C, activities = network._C, []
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


_CONDITIONS = {
    "varies_slowly": "Theorem 4.1 (1): varies slowly",
    "vanishes": "Theorem 4.1 (2): vanishes at short queues",
    "gradient": "Corollary 4.2, as in Remark 3: gradient",
    "topology": "Theorem 3.2: topology",
    "derivative": "(3.4): derivative condition",
    "dynamic_programming": "(3.5): dynamic programming inequality",
}


def check(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    network, results = model.network, []
    for spec, agent in inputs.agents(args, model, [REFERENCE]).items():
        notes = ["This is numerical evidence, not proof. The conditions are sufficient for stability, not necessary."]
        if isinstance(agent, CMu):
            agent = FieldPolicy(model, lambda x: network.costs)
            notes.append("The cμ rule is checked as the constant field μ = c.")
        if not isinstance(agent, FieldPolicy):
            raise ValueError(
                f"{spec} has no scheduling field to check. Use a MaxWeight policy, a learned field or a FieldPolicy."
            )
        found = stability.probe_limits(agent, network.num_queues) | {
            "topology": stability.topology(network),
            "derivative": stability.derivative_condition(agent),
            "dynamic_programming": stability.dynamic_programming(agent),
        }
        states = {name: f.state.tolist() for name, f in found.items() if f.state is not None}
        verdicts = {name: finding.holds for name, finding in found.items()}
        results.append(
            {
                "env": env,
                "agent": spec,
                **verdicts,
                "states": states,
                "evidence": {n: f.evidence for n, f in found.items()},
            }
        )
        rows = [
            [_CONDITIONS[n], "yes" if f.holds else "no", f.evidence + _shown_at(states.get(n))]
            for n, f in found.items()
        ]
        if not args.json:
            print_table(Table(f"{spec} on {env}", ["condition", "holds", "evidence"], rows, notes, text_columns=3))
    if args.json:
        print(to_json({"format": FORMAT, "results": results}), end="")


def _shown_at(state: list[float] | None) -> str:
    return (
        ""
        if state is None
        else f"; see x = ({', '.join(f'{length:g}' for length in state[:24])}{', ...' * (len(state) > 24)})"
    )


def regions(args: Namespace) -> None:
    from baselines.reports import plots
    from baselines.reports.regions import plot_decisions

    plots.check_picture_path(args.out)
    _, model = inputs.one_model(args)
    agents = inputs.agents(args, model, ["maxweight", REFERENCE])
    queues = [name.strip() for name in args.queues.split(",")] if args.queues else (0, 1)
    others = parse_value(args.others.strip())
    plots.save(plot_decisions(agents, model, queues, max_queue=args.max_queue, others=others), args.out)
    print(args.out)
