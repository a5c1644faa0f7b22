"""`suite`: the fixed sets of networks on which results are compared. A suite never changes once it is released."""

import itertools

import gymnasium as gym

from crw_gym import checks, random_network

STARTER = ("CRW-Fig11-v0", "CRW-CrissCrossBM-v0", "CRW-LoadBalancer-v0")
_CORE = (
    *STARTER,
    *("CRW-Tandem-v0", "CRW-CrissCrossBH-v0", "CRW-Downlink2-v0", "CRW-MakeToStock-v0", "CRW-Reentrant6-v0"),
)
_IDS = {"starter": STARTER, "core": _CORE}
_UNSEEN_FAMILIES = ("reentrant", "parallel", "downlink", "multihop")
_UNSEEN_SIZES = (4, 8, 12, 20)

SUITES = (*_IDS, "unseen")


def suite(name: str) -> dict[str, gym.Env]:
    """Make the environments of a benchmark suite.

    Args:
        name: ``"starter"`` has three small networks of the catalogue, and ``"core"`` has those and five more.
            ``"unseen"`` has 16 networks from :func:`crw_gym.random_network`: each family with 4, 8, 12 and 20 queues,
            at load 0.8, on the seeds 0 to 15 and with ``actions="scores"``.

    Returns:
        New environments by name, as :func:`leaderboard` takes them. A network of the catalogue is named by its id, and
        a generated one by its family, size and seed, as in ``"parallel-8-seed5"``.

    Raises:
        ValueError: If there is no suite of that name.

    Example:
        >>> from baselines import suite
        >>> list(suite("starter"))
        ['CRW-Fig11-v0', 'CRW-CrissCrossBM-v0', 'CRW-LoadBalancer-v0']
    """
    if checks.one_of("suite", name, SUITES) in _IDS:
        return {env_id: gym.make(env_id) for env_id in _IDS[name]}
    return {
        f"{family}-{size}-seed{seed}": gym.make("CRW-v0", network=random_network(family, size, seed), actions="scores")
        for seed, (family, size) in enumerate(itertools.product(_UNSEEN_FAMILIES, _UNSEEN_SIZES))
    }
