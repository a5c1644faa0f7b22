"""Train one message-passing policy on generated networks, and play it unchanged on the suite `unseen`.

    python examples/graph_policy.py    # needs PyTorch

The method is model-based: the policy and its training both read the rates, costs and routes in the graph.

The policy scores each activity with MaxWeight's gain plus a bounded correction from a graph neural network. So it
acts like MaxWeight, which is stable, wherever the queues are long enough.

Training is approximate policy iteration. Each round plays one network for a while, and fits a quadratic value
function to the states that it saw. The expected fall of that value tells what each activity is worth in each state.
Gradient steps then move the policy toward the better activities, on the networks of the last rounds together.
"""

import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import GraphInstance
from torch import Tensor, nn

from baselines import MuMaxWeight, steady_state, suite
from crw_gym import GraphObservation, Network, random_network

FAMILIES = ("reentrant", "parallel", "downlink", "multihop")
WIDTH, LAYERS = 24, 3  # of the graph neural network
MAXWEIGHT_SHARE, MAX_CORRECTION = 0.1, 30  # the two parts of a score
COPIES, SLOTS = 32, 100  # a round plays so many copies of one network for so many slots
DISCOUNT = 0.998  # per slot
TEMPERATURE = 0.03  # the weight of the policy's entropy, as a share of the network's cost per resource
STEPS, BATCH, MEMORY = 8, 96, 64  # gradient steps per round, states per step, and the rounds that they are drawn from
LEARNING_RATE = 3e-3

NODE = {name: column for column, name in enumerate(GraphObservation.NODE_FEATURES)}


class State(NamedTuple):
    """The features that change, for n states of one network with m queues and l activities."""

    lengths: Tensor  # (m, n)
    rates: Tensor  # (l, n) the mean completions per slot under the present modes
    batches: Tensor  # (l, n)

    def select(self, columns: Tensor) -> "State":
        return State(*(part[:, columns] for part in self))


class Topology:
    """All that stays the same in the graphs of one network, as dense matrices."""

    def __init__(self, graph: GraphInstance) -> None:
        nodes, (sources, targets) = torch.tensor(graph.nodes), torch.tensor(graph.edge_links).T
        m, size = (int(nodes[:, NODE[kind]].sum()) for kind in ("is_queue", "is_activity"))
        self.queues, self.activities = slice(m), slice(m, m + size)
        edges = torch.zeros(len(nodes), len(nodes), len(GraphObservation.EDGE_FEATURES))
        edges.index_put_((sources, targets), torch.tensor(graph.edges), accumulate=True)
        relations = dict(zip(GraphObservation.EDGE_FEATURES, edges[self.activities].unbind(2), strict=True))
        self.takes, self.feeds = relations["takes_from"][:, :m], relations["feeds"][:, :m]  # (l, m)
        self.uses = relations["is_run_by"][:, m + size :]  # (l, r)
        self.effects = self.feeds - self.takes  # (l, m)
        self.costs, self.arrivals = nodes[:m, NODE["cost"]], nodes[:m, NODE["mean_rate"]]
        self.rates = nodes[self.activities, NODE["mean_rate"]].clamp(min=1e-6)

        # Messages are averaged over these neighbours. Rivals are activities that share a resource.
        rivals = self.uses @ self.uses.T + torch.eye(size) > 0
        self.around_activities = [_row_means(matrix) for matrix in (self.takes, self.feeds, rivals.float())]
        self.around_queues = [_row_means(matrix.T) for matrix in (self.takes, self.feeds)]
        self.fastest_rival = (rivals * self.rates).amax(1)
        self.weights = self.costs / self.costs.mean().clamp(min=1e-6)
        self.queue_features, self.activity_features = self._constant_features()

    def _constant_features(self) -> tuple[Tensor, Tensor]:
        """They are ratios, so that they mean the same on every network."""
        speed = self.rates / self.fastest_rival
        service = (self.takes.T * self.rates).amax(1).clamp(min=1e-6)  # the best rate at which each queue is served
        work, time = self._distances(1 / speed), self._distances(self.rates.mean() / self.rates)
        queues = [self.weights, (self.arrivals / service).clamp(max=2), work.log1p(), time.log1p()]
        activities = [
            speed,
            self.rates / torch.maximum(self.takes @ service, self.rates),
            (self.rates / self.rates.mean()).log(),
            (-self.effects @ work * speed).clamp(min=-2),  # 1 on a shortest path to the exit, and less on a detour
            (-self.effects @ time * self.rates / self.rates.mean()).clamp(min=-2),
            1 - self.feeds.sum(1),
        ]
        return torch.stack(queues, 1), torch.stack(activities, 1)

    def _distances(self, steps: Tensor) -> Tensor:
        """(m,) each queue's distance from the exit if the activities have these lengths, by Bellman and Ford."""
        distances, is_taken = torch.zeros(len(self.costs)), self.takes.T > 0
        for _ in range(30):
            distances = torch.where(is_taken, steps + self.feeds @ distances, 100).amin(1).clamp(max=100)
        return distances

    def state(self, graphs: Sequence[GraphInstance]) -> State:
        nodes = torch.from_numpy(np.array([graph.nodes for graph in graphs])).permute(2, 1, 0)
        rates, batches = nodes[NODE["rate"], self.activities], nodes[NODE["batch"], self.activities]
        return State(nodes[NODE["length"], self.queues].contiguous(), rates.contiguous(), batches.contiguous())

    def service(self, state: State) -> tuple[Tensor, Tensor]:
        """(l, n) each activity's chance to complete if it runs, and (l, n) the packets that it then moves."""
        return state.rates / state.batches.clamp(min=1e-6), torch.minimum(state.batches, self.takes @ state.lengths)


def _row_means(matrix: Tensor) -> Tensor:
    return matrix / matrix.sum(1, keepdim=True).clamp(min=1)


class GraphPolicy(nn.Module):
    """Queues and activities take turns to update their vectors from those of their neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.embed_queues, self.embed_activities = nn.Linear(4 + 3, WIDTH), nn.Linear(6 + 4, WIDTH)
        self.update_activities = nn.ModuleList(nn.Linear(4 * WIDTH, WIDTH) for _ in range(LAYERS))
        self.update_queues = nn.ModuleList(nn.Linear(3 * WIDTH, WIDTH) for _ in range(LAYERS - 1))
        self.correction = nn.Linear(WIDTH, 1)

    def forward(self, topology: Topology, state: State) -> Tensor:
        """(l, n) the scores. Idling scores 0."""
        lengths, weights = state.lengths, topology.weights[:, None]
        chances, packets = topology.service(state)
        flows = chances * packets
        gains = flows / topology.rates.mean() * (-topology.effects @ (weights * lengths))  # those of MaxWeight
        speeds = flows / topology.fastest_rival[:, None]
        of_queues = [lengths.log1p(), 1 / (1 + lengths), (weights * lengths).log1p()]
        of_activities = [gains.asinh(), speeds, speeds * (-topology.effects @ weights), flows / topology.rates[:, None]]
        queues = self.embed_queues(_features(topology.queue_features, of_queues)).relu()
        activities = self.embed_activities(_features(topology.activity_features, of_activities)).relu()
        for layer, update in enumerate(self.update_activities):
            if layer > 0:
                messages = _messages(topology.around_queues, [activities, activities])
                queues = queues + self.update_queues[layer - 1](torch.cat([queues, *messages], 2)).relu()
            messages = _messages(topology.around_activities, [queues, queues, activities])
            activities = activities + update(torch.cat([activities, *messages], 2)).relu()
        corrections = self.correction(activities)[..., 0]
        return MAXWEIGHT_SHARE * gains + MAX_CORRECTION * torch.tanh(3 * corrections / MAX_CORRECTION)

    @torch.inference_mode()
    def predict(self, graphs: Sequence[GraphInstance], state: Topology | None = None) -> tuple[np.ndarray, Topology]:
        """The actions for a batch of graphs of one network. The agent's memory is that network's topology."""
        topology = state or Topology(graphs[0])
        scores = self(topology, topology.state(graphs))
        return (scores / scores.abs().amax(0).clamp(min=1)).T.numpy(), topology


def _features(constant: Tensor, changing: list[Tensor]) -> Tensor:
    """(nodes, n, features), from (nodes, features) and from a list of (nodes, n)."""
    return torch.cat([constant[:, None].expand(-1, changing[0].shape[1], -1), torch.stack(changing, 2)], 2)


def _messages(neighbours: list[Tensor], senders: list[Tensor]) -> list[Tensor]:
    pairs = zip(neighbours, senders, strict=True)
    return [(matrix @ vectors.flatten(1)).unflatten(1, vectors.shape[1:]) for matrix, vectors in pairs]


# Training. It assumes what holds in the four families: an activity has one server, and takes from one queue.


class Round(NamedTuple):
    topology: Topology
    states: State
    advantages: Tensor  # (l, n) how much better than idling each activity is, as a share of the cost per resource


class TrainingNetwork:
    """Copies of one network, which run on from round to round."""

    def __init__(self, network: Network, seed: int) -> None:
        self.envs = graph_envs(network, COPIES)
        self.graphs, _ = self.envs.reset(seed=seed * COPIES)
        self.topology = Topology(self.graphs[0])

    @torch.no_grad()
    def play(self, policy: GraphPolicy) -> Round:
        topology, states, controls = self.topology, [], []
        for _ in range(SLOTS):
            states.append(topology.state(self.graphs))
            controls.append(sample_control(topology, states[-1], policy(topology, states[-1])))
            self.graphs, *_ = self.envs.step(2 * controls[-1].T.numpy() - 1)
        seen = State(*(torch.cat(parts, 1) for parts in zip(*states, strict=True)))
        values = fit_values(topology, seen, torch.cat(controls, 1))
        cost = (topology.costs @ seen.lengths).mean() / topology.uses.shape[1]
        return Round(topology, seen, advantages(topology, seen, values) / cost)


def graph_envs(network: Network, copies: int) -> gym.vector.VectorEnv:
    return GraphObservation(gym.make_vec("CRW-v0", copies, network=network, actions="scores", max_episode_steps=-1))


def sample_control(topology: Topology, state: State, scores: Tensor) -> Tensor:
    """(l, n) zeros and ones. Each resource draws an activity or idles, by the softmax of the scores."""
    uses, takes, left = topology.uses.numpy(), topology.takes.numpy(), state.lengths.numpy().copy()
    noise = -torch.empty(len(uses) + uses.shape[1], left.shape[1]).exponential_().log().numpy()  # Gumbel's
    bids, control = scores.numpy() + noise[: len(uses)] - uses @ noise[len(uses) :], np.zeros_like(scores.numpy())
    for _ in range(uses.shape[1]):  # the highest bid goes first, as two servers may want the same last packet
        bids *= (takes @ left > 0) & (uses @ (uses.T @ control) == 0)
        chosen = (bids == bids.max(0)) & (bids > 0)
        control += chosen
        left -= takes.T @ chosen
    return torch.from_numpy(control)


def fit_values(topology: Topology, states: State, controls: Tensor) -> Tensor:
    """(m + 1, m + 1) the matrix Q of the value function V(x) = zᵀQz, where z = (x, 1), by least-squares TD.

    The model gives the mean and the covariance of the next state, and so the exact mean of its quadratic features.
    That takes the noise of arrivals and services out of the fit. Only the variance of random routes is left out.
    """
    chances, packets = topology.service(states)
    drifts = topology.arrivals[:, None] + topology.effects.T @ (controls * chances * packets)
    variances = controls * chances * (1 - chances) * packets**2
    rows, columns = torch.triu_indices(len(drifts) + 1, len(drifts) + 1)

    def products(vectors: Tensor, last: float) -> Tensor:
        z = nn.functional.pad(vectors, (0, 0, 0, 1), value=last).double()
        return z[rows] * z[columns]

    now = products(states.lengths, 1)
    expected = products(states.lengths + drifts, 1) + products(topology.effects.T, 0) @ variances.double()
    system, costs = now @ (now - DISCOUNT * expected).T, (topology.costs @ states.lengths).double()
    ridge = 1e-4 * now.shape[1] * torch.eye(len(now))  # for the features that were never seen
    values = torch.zeros(len(drifts) + 1, len(drifts) + 1)
    values[rows, columns] = torch.linalg.solve(system + ridge, now @ costs).float()
    return (values + values.T) / 2


def advantages(topology: Topology, states: State, values: Tensor) -> Tensor:
    """(l, n) by how much each activity lowers the expected value of the next state."""
    chances, packets = topology.service(states)
    effects, quadratic, linear = topology.effects, values[:-1, :-1], values[:-1, -1:]
    slopes = 2 * effects @ (quadratic @ (states.lengths + topology.arrivals[:, None]) + linear)
    curvatures = (effects @ quadratic * effects).sum(1, keepdim=True)
    return -chances * (packets * slopes + packets**2 * curvatures)


def policy_loss(policy: GraphPolicy, played: Round) -> Tensor:
    """Minus the expected advantage and the entropy of the resources' choices, in a sample of the round's states."""
    topology, sample = played.topology, torch.randint(played.advantages.shape[1], (BATCH,))
    states = played.states.select(sample)
    scores = policy(topology, states).masked_fill(topology.takes @ states.lengths == 0, -1e4)
    by_resource = scores + topology.uses.T[..., None].log()  # (r, l, n)
    normalisers = nn.functional.softplus(by_resource.nan_to_num(neginf=-1e4).logsumexp(1))  # idling included
    logs = scores - topology.uses @ normalisers
    entropy = -(logs.exp() * logs).sum(0) + ((-normalisers).exp() * normalisers).sum(0)
    advantage = (logs.exp() * played.advantages[:, sample]).sum(0)
    return -(advantage + TEMPERATURE * entropy).mean() / len(normalisers)


def train(networks: int = 64, rounds: int = 384, seed: int = 0) -> GraphPolicy:
    """Train on so many networks of 4 to 16 queues, with the seeds from 100 on."""
    torch.manual_seed(seed)
    policy, memory = GraphPolicy(), collections.deque[Round](maxlen=MEMORY)
    optimiser = torch.optim.Adam(policy.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, rounds)
    pool = (TrainingNetwork(random_network(FAMILIES[k % 4], 4 + k % 13, 100 + k), seed + k) for k in range(networks))
    for network in itertools.islice(itertools.cycle(pool), rounds):
        memory.append(network.play(policy))
        for k in torch.randint(len(memory), (STEPS,)).tolist():
            optimiser.zero_grad()
            policy_loss(policy, memory[k]).backward()
            nn.utils.clip_grad_norm_(policy.parameters(), 1)
            optimiser.step()
        schedule.step()
    return policy


def compare(policy: GraphPolicy, envs: Mapping[str, gym.Env], precision: float = 0.02) -> None:
    """Print the steady-state costs of the policy and of μ-MaxWeight, with their 95% intervals."""
    print(f"{'network':20} {'graph policy':>17} {'mu-maxweight':>17}  ratio")
    for name, env in envs.items():
        # One call of the policy serves all 40 replications of `steady_state` if they are rows of a vector environment.
        ours = steady_state(policy, graph_envs(env.unwrapped.network, 40), precision=precision)
        theirs = steady_state(MuMaxWeight(env), env, precision=precision)
        costs = [f"{result.mean_cost:9.2f} ± {result.ci95:5.2f}" for result in (ours, theirs)]
        verdict = "diverging" if ours.diverging else "" if ours.settled and theirs.settled else "not settled"
        print(f"{name:20}", *costs, f"{ours.mean_cost / theirs.mean_cost:6.2f}", verdict, flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)  # the matrices are too small for more
    compare(train(), suite("unseen"))
