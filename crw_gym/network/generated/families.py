"""`random_network`: a network of one of four families, from a seed."""

from crw_gym import checks
from crw_gym.network.description import Network
from crw_gym.network.generated.downlink import downlink
from crw_gym.network.generated.draws import Draws
from crw_gym.network.generated.multihop import multihop
from crw_gym.network.generated.parallel import parallel
from crw_gym.network.generated.reentrant import reentrant

# A family's position here is part of its seed, so a new one goes at the end.
FAMILIES = {"reentrant": reentrant, "parallel": parallel, "downlink": downlink, "multihop": multihop}
MAX_SIZE = 1_000


def random_network(family: str, size: int, seed: int, load: float = 0.8) -> Network:
    """Generate a stabilisable network with a random topology, random rates and random holding costs.

    The same arguments give the same network in every release. All families have independent events, so every rate is
    a chance or a mean per slot.

    Args:
        family: ``"reentrant"`` for products whose routes come back to the same stations, ``"parallel"`` for servers
            with overlapping skills, ``"downlink"`` for one radio that sees its users' channels, or ``"multihop"`` for
            nodes that relay packets to gateways by any path.
        size: The number of queues, from 2 to 1,000.
        seed: A whole number from 0 on. The suite ``unseen`` has seeds below 100, so train on those from 100 on.
        load: The network's load, above 0 and below 1. It scales the arrival rates and changes nothing else.

    Returns:
        A network of ``size`` queues, for ``gym.make("CRW-v0", network=...)``.

    Raises:
        ValueError: If the family is unknown, or a number is outside its range.

    Example:
        >>> import crw_gym
        >>> network = crw_gym.random_network("parallel", 3, seed=100, load=0.9)
        >>> network.queue_names
        ('class 1', 'class 2', 'class 3')
        >>> round(network.load, 9)
        0.9
    """
    family = checks.one_of("family", family, FAMILIES)
    size, seed = checks.whole("size", size, 2, MAX_SIZE), checks.whole("seed", seed, most=2**128)
    if (load := checks.positive("load", load)) >= 1:
        raise ValueError(
            f"load must be below 1 for the network to be stabilisable, got {load:g}. "
            f"For an overload, use random_network(...).at_load({load:g})."
        )
    return FAMILIES[family](Draws([list(FAMILIES).index(family), size, seed]), size, load)
