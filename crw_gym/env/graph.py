"""`GraphObservation`: a wrapper that shows the network and its state as a graph."""

import gymnasium as gym
from gymnasium.spaces import GraphInstance
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.base import NetworkEnv
from crw_gym.env.graph_features import EDGE_FEATURES, NODE_FEATURES, GraphFeatures, Graphs, graph_space
from crw_gym.env.vector_wrapper import VectorObservationTransform


class GraphObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe the network as a graph, with a node for each queue, activity and resource.

    The observation space is the same :class:`gymnasium.spaces.Graph` for every network, so with ``actions="scores"``
    one policy can play them all. The graph follows a network or a load that ``reset`` changes.

    ``nodes`` is a ``float32`` array of shape ``(m + l + r, 19)``: the m queues, the l activities and the r resources,
    each in the network's order. ``NODE_FEATURES`` names the columns. One that does not apply to a node is 0.

    - ``is_queue``, ``is_activity``, ``is_resource``: 1 for the node's kind.
    - ``length``: the packets in a queue.
    - ``cost``: a queue's holding cost per packet and slot, or an activity's charge per completion.
    - ``rate``: the mean packets that arrive at a queue in the coming slot, or the mean completions of one server that
      runs an activity and has enough packets. It follows the observed modes, and averages over the hidden ones.
    - ``batch``: the mean number of those that come at once, under the same modes.
    - ``mean_rate``: the long-run mean of ``rate``.
    - ``variability``: the squared coefficient of variation that stages and a mix give to a gap or a service in
      continuous time. It is 1 without them.
    - ``has_capacity``, ``capacity``: 1 if a queue is finite, and then the most packets that it holds.
    - ``abandonment``: the chance per slot that a waiting packet leaves.
    - ``loss_cost``: the charge for a lost packet.
    - ``servers``: the servers of a resource in its largest shift, or the most that can run an activity.
    - ``non_idling``: 1 for a resource that must run an activity if it can.
    - ``waiting_cost``: a queue's cost per slot for each packet that is not in service.
    - ``on_duty``: the servers of a resource in the present shift.
    - ``non_preemptive``: 1 for a resource, and for each of its activities, whose services cannot be interrupted.
    - ``held``: the servers that are in the middle of such a service of an activity.

    ``edge_links`` is an ``int64`` array of shape ``(e, 2)``, with each edge's source and target. ``edges`` is a
    ``float32`` array of shape ``(e, 8)``, whose columns ``EDGE_FEATURES`` names. Each edge has one entry that is not 0,
    and a twin in the other direction.

    - A queue ``is_taken_by`` an activity, which ``takes_from`` it: the packets per completion.
    - An activity ``feeds`` a queue, which ``is_fed_by`` it: the mean packets per completion, such as a routing share.
    - A resource ``runs`` an activity, which ``is_run_by`` it: 1.
    - A queue's packets may abandon for another queue. It then ``abandons_to`` that, which ``is_joined_from`` it: 1.

    Args:
        env: An environment from ``gym.make``, or one from ``gym.make_vec``. The latter gives a vector wrapper, whose
            observations are tuples with a graph for each row.

    Raises:
        ValueError: If ``env`` is not one of those, or a wrapper inside has changed its observation space.

    Example:
        >>> import gymnasium as gym
        >>> from crw_gym import GraphObservation
        >>> env = GraphObservation(gym.make("CRW-Tandem-v0", actions="scores"))
        >>> graph, info = env.reset(seed=0, options={"initial_state": [4, 1]})
        >>> graph.nodes[:, env.NODE_FEATURES.index("length")].tolist()
        [4.0, 1.0, 0.0, 0.0, 0.0, 0.0]
    """

    NODE_FEATURES = NODE_FEATURES
    EDGE_FEATURES = EDGE_FEATURES

    def __new__(cls, env: object = None, *args: object, **keywords: object) -> "GraphObservation":
        if isinstance(env, VectorEnv) and cls is GraphObservation:
            return VectorGraphObservation(env)  # type: ignore[return-value]
        return super().__new__(cls)

    def __init__(self, env: gym.Env | VectorEnv) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"{type(self).__name__} needs an environment such as gym.make('CRW-Tandem-v0'), got {checks.show(env)}."
            )
        self._features = _first_features(env, env.observation_space)
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self.observation_space = graph_space()

    def observation(self, observation: Array) -> GraphInstance:
        """Turn an observation of the unwrapped environment into its graph.

        Args:
            observation: The queue lengths, and then the observed modes and held servers.

        Returns:
            The graph, in new arrays.
        """
        self._features = _current(self._features, self.env)
        return self._features.graph(observation)


class VectorGraphObservation(VectorObservationTransform):
    """`GraphObservation` for a vector environment."""

    NODE_FEATURES = NODE_FEATURES
    EDGE_FEATURES = EDGE_FEATURES

    def __init__(self, env: VectorEnv) -> None:
        self._features = _first_features(env, env.single_observation_space)
        super().__init__(env)
        self.single_observation_space = graph_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: Array) -> Graphs:
        """The graph of each row of the (num_envs, observation size) array."""
        self._features = _current(self._features, self.env)
        return self._features.graphs(observations)


def _first_features(env: gym.Env | VectorEnv, space: gym.Space) -> GraphFeatures:
    """The features of an environment that is about to be wrapped, and whose single observations are in `space`."""
    if not isinstance(base := env.unwrapped, NetworkEnv):
        raise ValueError(
            f"GraphObservation needs a crw-gym environment, got {base}. If that is a vector of single ones, wrap each "
            "of them, as in gym.make_vec(..., vectorization_mode='sync', wrappers=[GraphObservation])."
        )
    if space != base.model.observation_space():
        raise ValueError(
            f"GraphObservation reads queue lengths, but a wrapper in {env} has changed the observations. "
            "Remove that wrapper, and transform the graph's features instead."
        )
    return GraphFeatures(base.network)


def _current(features: GraphFeatures, env: gym.Env | VectorEnv) -> GraphFeatures:
    """These features, or new ones if the environment has another network by now."""
    network = env.unwrapped.model.network  # type: ignore[union-attr]
    return features if network is features.network else GraphFeatures(network)
