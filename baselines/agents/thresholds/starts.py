"""The rules from which the search for thresholds may start."""

import numpy as np

from baselines.policy.classic import CMu, Priority
from baselines.policy.maxweight import stock_targets
from baselines.policy.rate_multipliers import make_rate_multipliers
from baselines.policy.threshold_terms import HOLD, LEAVE, Clause, Condition, Thresholds
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network.structure import column

_STOCK_LEVELS = (1, 2, 3, 5, 8, 12, 20, 40)
_WAITING_LEVELS = (1, 2, 4, 8)
_FAR = 1e15  # the time to leave, in slots, of a packet that never can


def classic_rules(model: Model) -> list[Thresholds]:
    """The rules that decide exactly as `priority` and `cmu` do."""
    multipliers = make_rate_multipliers(model)
    fading = multipliers is not None and bool(multipliers.step.any())
    return list(dict.fromkeys([_order_of(Priority(model)), _order_of(CMu(model))._replace(by_cmu=fading)]))


def starting_rules(model: Model) -> list[Thresholds]:
    """The classic rules and the order of least remaining time, also without detours and with common thresholds.

    The variants matter where the classic rules diverge, since no single threshold may be enough to make them stable.
    """
    network, rules = model.network, classic_rules(model)
    before, after = _remaining_times(network)
    order = np.lexsort([before * (before > 0) + _FAR * (before == 0), network.activity_costs])
    rules.append(_order_of(Priority(model, order.tolist())))
    detours = np.flatnonzero(may_idle(network) & (before > 0) & (after > _least_time(network, before) * (1 - 1e-9)))
    bans = tuple(Clause(HOLD, j, j) for j in detours.tolist())
    rules += [rule._replace(clauses=bans) for rule in rules]
    rules += [_reluctant_help(model, rule, level) for rule in rules for level in _WAITING_LEVELS]
    limits = [_base_stock(network, level) for level in _STOCK_LEVELS]
    rules += [rule._replace(clauses=rule.clauses + clauses) for rule in rules for clauses in limits]
    return list(dict.fromkeys(rules))


def may_idle(network: Network) -> Array:
    """(l,) bool: the activities that use no non-idling resource, and so can be held back."""
    return ~network.is_non_idling


def may_leave(model: Model) -> Array:
    """(l,) bool: the activities of pools that can be held back in part. Scores cannot express that for any."""
    network = model.network
    takes_one = network.takes.sum(axis=0) == 1
    return may_idle(network) & (network.most_servers > 1) & takes_one & (model.encoding != "scores")


def _reluctant_help(model: Model, rule: Thresholds, level: int) -> Thresholds:
    """The rule under which every pool but the first to serve a queue leaves `level` of its packets waiting."""
    takes, can_leave, served, clauses = model.network.takes.tocsc(), may_leave(model), set[int](), []
    for j in rule.order:
        queues = {i for i, amount in column(takes, j).items() if amount > 0}
        if can_leave[j] and queues <= served:
            clauses.append(Clause(LEAVE, j, j, (Condition(min(queues), False, level),)))
        served |= queues
    return rule._replace(clauses=rule.clauses + tuple(clauses))


def _order_of(policy: Priority) -> Thresholds:
    return Thresholds(tuple(policy._order.tolist()))


def _remaining_times(network: Network) -> tuple[Array, Array]:
    """The (l,) mean slots of service until the jobs that each activity takes have left, from its start and its end.

    Later activities are the quickest ones, as value iteration finds them. Both are 0 for one that takes no job.
    """
    takes_jobs, times = network.holds_jobs @ network.takes > 0, np.zeros(network.num_queues)
    service = 1 / np.maximum(network.mean_completions, 1 / _FAR)
    for _ in range(2 * network.num_queues + 100):
        after = times @ network.feeds / np.maximum(network.holds_jobs @ network.feeds, 1) * takes_jobs
        before = (service + after) * takes_jobs
        times = _quickest(network, before)
    return before, after


def _quickest(network: Network, before: Array) -> Array:
    """For each queue of jobs, the least of the (l,) times `before` among the activities that serve it, or else 0."""
    times, entries = np.full(network.num_queues, _FAR), network.takes.tocoo()
    np.minimum.at(times, entries.row[entries.data > 0], before[entries.col[entries.data > 0]])
    return times * network.holds_jobs


def _least_time(network: Network, before: Array) -> Array:
    """For each activity, the remaining time of the jobs that it takes, if they went by their quickest routes."""
    return (network.takes > 0).multiply(_quickest(network, before)[:, None]).max(axis=0).toarray().ravel()


def _base_stock(network: Network, level: int) -> tuple[Clause, ...]:
    """Clauses that stop each activity that makes stock once its main products suffice for `level` uses each."""
    is_stock = (stock_targets(network, 1) > 0) | ~(network.holds_jobs | network.bounded)
    per_use = np.maximum(network.takes.max(axis=1).toarray().ravel(), 1)
    clauses = []
    for j in np.flatnonzero(may_idle(network)).tolist():
        if made := {i: amount for i, amount in column(network.feeds, j).items() if is_stock[i] and amount > 0}:
            main = [i for i, amount in made.items() if amount >= min(1, max(made.values()))]
            clauses.append(Clause(HOLD, j, j, tuple(Condition(i, True, level * int(per_use[i])) for i in main)))
    return tuple(clauses)
