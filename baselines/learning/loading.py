"""Reading saved policies, and refusing those that do not fit."""

from pathlib import Path

from baselines.infrastructure.archive import read_archive
from baselines.infrastructure.files import DATA
from baselines.learning.field.policy import LearnedField
from baselines.learning.neural import NeuralPolicy
from baselines.learning.saved import LearnedPolicy
from baselines.policy.base import NotApplicable
from crw_gym import Network, checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.files import PathLike
from crw_gym.network.catalogue import CATALOGUE

# The parts of a network's structure that must match those in the file, with their names for the error message.
_OPTIONAL_PARTS = {
    "servers": "servers",
    "idle": "idling resources",
    "capacity": "capacities",
    "preemptive": "non-preemptive resources",
    "observed_modes": "observed modes",
}
_REQUIRED_PARTS = {"shape": "numbers of queues, activities and resources", "B": "B", "C": "C", "routes": "routes"}


def rebuild(model: Model, kind: str, encoding: str, arrays: dict[str, Array]) -> LearnedPolicy:
    """The policy of this kind with these parameters. `encoding` is the action encoding that it was trained with."""
    if checks.one_of("kind of policy", kind, [*LearnedField.KINDS, *NeuralPolicy.KINDS]) in LearnedField.KINDS:
        return LearnedField(model, arrays)
    return NeuralPolicy(model, arrays, encoding)


def load_policy(path: PathLike, model: Model) -> LearnedPolicy:
    """Read a policy that `train` or `save` wrote, for use on this model.

    A policy fits any network with the same activities and resources, whatever its rates and costs. It raises
    `NotApplicable` on any other.
    """
    header, arrays = read_archive(path)
    try:
        for part, words in (_REQUIRED_PARTS | _OPTIONAL_PARTS).items():
            there = header["network"][part] if part in _REQUIRED_PARTS else header["network"].get(part)
            if there != (here := model.network.structure.get(part)):
                raise NotApplicable(
                    f"The policy in {path} was trained on another network, and does not fit this one: its "
                    f"{words} are {checks.show(there)}, not {checks.show(here)}. Train one for this network."
                )
        policy = rebuild(model, header["kind"], header["actions"], arrays)
        if header["preprocessing"] != dict(policy.PREPROCESSING):
            raise ValueError(f"its preprocessing {checks.show(header['preprocessing'])} is unknown.")
        policy.origin = dict(header["origin"])
    except NotApplicable:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Use a file made by `train`.") from None
    return policy


def shipped_path(name: str, env_id: str) -> Path:
    """Where the package keeps the agent `name`, such as "trained-ppo", for a catalogue id."""
    return DATA / name / f"{env_id}.zip"


def load_shipped(name: str, model: Model) -> LearnedPolicy:
    """The packaged policy for the catalogue's network that this one is, up to its arrival rates.

    Some ids differ in their arrival rates alone. The id that the environment was made from comes first among those,
    so that its agent is the same at every load, and otherwise the one with the nearest rates.
    """
    network = model.network
    alike = [
        (env_id != model.catalogue_id, abs(entry.network.arrival_rates - network.arrival_rates).sum(), env_id)
        for env_id, entry in CATALOGUE.items()
        if entry.network.structure == network.structure
        and _parameters_besides_arrivals(entry.network) == _parameters_besides_arrivals(network)
    ]
    if not alike or not (path := shipped_path(name, min(alike)[-1])).exists():
        ids = ", ".join(env_id for env_id in CATALOGUE if shipped_path(name, env_id).exists())
        raise NotApplicable(
            f"No {name} is shipped for this network. Make one with `crw-gym train`, or use one of: {ids}."
        )
    return load_policy(path, model)


def _parameters_besides_arrivals(network: Network) -> list[object]:
    """The parameters, other than arrival rates, in which catalogue networks of one structure differ.

    The rates of a dispatcher's activities are left out, because they are the rates of the arrivals that it routes.
    """
    costs = network.costs.tolist(), network.waiting_cost.tolist()
    return [network.service_rates[~network.is_dispatched].tolist(), *costs, network.mix]
