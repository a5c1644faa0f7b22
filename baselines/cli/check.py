"""`crw-gym check` tests numerically whether a policy's field meets the paper's sufficient conditions for stability."""

from argparse import Namespace

from baselines.agents.names import REFERENCE
from baselines.cli import inputs
from baselines.infrastructure.files import to_json
from baselines.infrastructure.table import Table, print_table
from baselines.policy import conditions
from baselines.policy.classic import CMu
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.perturbation_condition import perturbation_condition
from baselines.reports.results import FORMAT

_CONDITIONS = {
    "varies_slowly": "Theorem 4.1 (1): varies slowly",
    "vanishes": "Theorem 4.1 (2): vanishes at short queues",
    "gradient": "Corollary 4.2, as in Remark 3: gradient",
    "non_negative": "(4.1): no negative weights",
    "perturbation": "Corollary 4.3: simple perturbation",
    "topology": "Theorem 3.2: topology",
    "derivative": "(3.4): derivative condition",
    "dynamic_programming": "(3.5): dynamic programming inequality",
}
_VERDICTS = {True: "yes", False: "no", None: "does not apply"}


def run(args: Namespace) -> None:
    env, model = inputs.one_model(args)
    network, results = model.network, []
    beyond = conditions.beyond_the_paper(network)
    for spec, agent in inputs.agents(args, model, [REFERENCE]).items():
        notes = ["This is numerical evidence, not proof. The conditions are sufficient for stability, not necessary."]
        if isinstance(agent, CMu):
            agent = FieldPolicy(model, lambda x: network.holding_weights)
            notes.append("The cμ rule is checked as the constant field μ = c.")
        if not isinstance(agent, FieldPolicy):
            raise ValueError(
                f"{spec} has no scheduling field to check. Use a MaxWeight policy, a learned field or a FieldPolicy."
            )
        found = conditions.probe_limits(agent, network.num_queues) | {
            "non_negative": conditions.non_negative(agent),
            "perturbation": perturbation_condition(agent),
            "topology": conditions.topology(network),
            "derivative": conditions.derivative_condition(agent),
            "dynamic_programming": conditions.dynamic_programming(agent),
        }
        if not found["topology"].holds and found["perturbation"].holds:
            notes.append("Corollary 4.3 also presumes the topology condition, which fails here.")
        if not found["non_negative"].holds:
            notes.append("Theorem 4.1 presumes that no weight is negative, which fails here.")
        if beyond:
            notes.append(f"The paper's theorems do not cover this network, which has {', '.join(beyond)}.")
        states = {name: f.state.tolist() for name, f in found.items() if f.state is not None}
        verdicts = {name: finding.holds for name, finding in found.items()}
        evidence = {name: finding.evidence for name, finding in found.items()}
        details = {"beyond_the_paper": beyond, "states": states, "evidence": evidence}
        results.append({"env": env, "agent": spec, **verdicts, **details})
        rows = [[_CONDITIONS[n], _VERDICTS[f.holds], f.evidence + _shown_at(states.get(n))] for n, f in found.items()]
        if not args.json:
            print_table(Table(f"{spec} on {env}", ["condition", "holds", "evidence"], rows, notes, text_columns=3))
    if args.json:
        print(to_json({"format": FORMAT, "results": results}), end="")


def _shown_at(state: list[float] | None) -> str:
    """Words that point to the state at which a condition was seen to fail, with at most 24 of its queue lengths."""
    if state is None:
        return ""
    return f"; see x = ({', '.join(f'{length:g}' for length in state[:24])}{', ...' if len(state) > 24 else ''})"
