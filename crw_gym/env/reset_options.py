"""The options of `reset`: the first queue lengths, and a new load or a new network."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network.description import Network

OPTIONS = ("initial_state", "load", "network")


def read_options(model: Model, options: Mapping[str, Any] | None, rows: int | None = None) -> tuple[Model, Array]:
    """The model and the first queue lengths that the options ask for. Nothing is changed, so an error does no harm.

    The lengths have shape (m,), or (rows, m) if the options give one state for each row of a vector environment.
    """
    if not options:
        return model, model.network.initial
    for name in options:
        checks.one_of("reset option", name, OPTIONS)
    model = _changed_model(model, options.get("network"), options.get("load"))
    if options.get("initial_state") is None:
        return model, model.network.initial
    m = model.network.num_queues
    lengths = checks.states("initial_state", options["initial_state"], m)
    if lengths.ndim == 2 and len(lengths) != rows:
        raise ValueError(f"initial_state needs shape ({m},), got shape {lengths.shape}.")
    model.check_capacity(lengths)
    return model, lengths


def _changed_model(model: Model, network: Any, load: float | None) -> Model:
    if network is None and load is None:
        return model
    new = model
    if network is not None:
        if isinstance(network, Network):
            names = network.queue_names, network.activity_names, network.resource_names, network.modes
            new = _remembered_model(network, names, _Same(model.cost_function), model.law_name, model.encoding)
        else:
            new = Model(**model.keywords() | {"network": network})
        if new.both_spaces != model.both_spaces:
            raise ValueError(
                f"reset cannot change the spaces, but {new.network} has {new.both_spaces}, and this environment "
                f"{model.both_spaces}. Make a new environment for that network."
            )
    new = new if load is None else new.at_load(load)
    new.warn_if_unstable()
    return new


@lru_cache(maxsize=256)  # a curriculum returns to the same networks many times. Equal networks may differ in `names`.
def _remembered_model(network: Network, names: tuple, cost: "_Same", law: str, actions: str) -> Model:
    return Model(network, cost_function=cost.value, law=law, actions=actions)


class _Same:
    """A key of a cache for a value that may not be hashable, such as a user's cost function."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
