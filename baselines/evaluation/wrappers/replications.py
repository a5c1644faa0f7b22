"""Replications that run through a stack of wrappers.

One step of the stack may run any number of slots, or none. So the stack is stepped until each of its environments has
run enough slots, and those beyond the number wanted are kept for the next call.
"""

from collections.abc import Sequence

import numpy as np

from baselines.environments import model_of
from baselines.environments.layers import apply_to_each, is_container, layers_of
from baselines.evaluation.agent import Actor, Agent, SingleActor
from baselines.evaluation.rollout import Segment
from baselines.evaluation.trace import Progress
from baselines.evaluation.wrappers.recording import Recorder, Slots
from baselines.evaluation.wrappers.stack import Stack
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.steps import COUNTS, SLOT
from crw_gym.law.state import num_counts

_ENTRIES = 2**20  # about as many numbers are recorded before they are added up
_MAX_STEPS_WITHOUT_A_SLOT = 10_000


class WrappedReplications:
    """One replication for each seed, in the first environments of the stack. They start when this is made.

    `interrupted` tells whether a wrapper has ended an episode, changed a state or replaced the network. The slots then
    do not follow the model's transition law alone, so control variates are not valid.
    """

    def __init__(self, agent: Agent, model: Model, stack: Stack, seeds: Sequence[int]) -> None:
        self._model, self._stack, self._key = model, stack, seeds[0]
        self._actor = SingleActor(agent, stack.action_space.shape) if stack.single else Actor(agent, stack.size)
        stack.collect()
        self._obs = stack.reset([*seeds, *range(stack.size - len(seeds))])
        self._starts = np.ones(stack.size, np.bool_)
        self._waiting = [[slots] for slots in stack.collect()[: len(seeds)]]
        self._next_slot: list[int | None] = [None] * len(seeds)
        self.states, self.total = model.first_states(np.zeros(len(seeds))), np.zeros(len(seeds))
        self.interrupted = False
        self._check_one_network()

    def _check_one_network(self) -> None:
        base = layers_of(self._stack.env)[-1]
        if not is_container(base) or any(self._stack.ask(Recorder.has_replaced_the_environment)):
            return
        check_same_network(base)

    def suspend(self) -> None:
        """Leave the stack to other replications, until `resume`."""
        self._stack.ask(Recorder.save, self._key)

    def resume(self) -> None:
        self._stack.ask(Recorder.load, self._key)

    def run(self, slots: int, every: int = 0, report_progress: Progress = lambda done: None) -> Segment:
        """Go on for that many slots. With `every`, which must divide them, one slot in that many is sampled."""
        n, m, earlier = len(self.states), self._model.network.num_queues, self.total.copy()
        areas, displaced, counts = np.zeros((n, m)), np.zeros((n, m)), np.zeros((n, num_counts(self._model.law())))
        states: list[list[Array]] = [[] for _ in range(n)]
        controls: list[list[Array]] = [[] for _ in range(n)]
        chunk = int(np.clip(_ENTRIES // (self._stack.size * (self._model.state_size + 20)), 1, 1024))
        for done in range(0, slots, chunk):
            count = min(chunk, slots - done)
            sampled = slice(-done % every, None, every) if every else slice(0)
            for row, own in enumerate(self.next_slots(count)):
                displaced[row] += self._displacement(row, own)[:m]
                # The costs are added one by one, so that they round as in a loop that steps by hand.
                self.total[row] = np.cumsum(np.append(self.total[row], -own.rewards))[-1]
                areas[row] += own.after[:, :m].sum(axis=0)
                counts[row] += (own.clock_after - own.clock_before)[:, COUNTS].sum(axis=0)
                states[row].append(own.before[sampled])
                controls[row].append(own.controls[sampled])
            report_progress((done + count) * n)
        self.interrupted |= any(self._stack.ask(Recorder.has_replaced_the_environment))
        states_seen, controls_run = (np.array([np.concatenate(parts) for parts in rows]) for rows in (states, controls))
        return Segment(self.total - earlier, areas.sum(axis=1), counts, areas, states_seen, controls_run, displaced)

    def next_slots(self, count: int) -> list[Slots]:
        """Run on for that many slots, and return them for each replication."""
        self._play(count)
        return [self._take(row, count) for row in range(len(self.states))]

    def _play(self, count: int) -> None:
        """Step the stack until each replication has at least `count` slots waiting."""
        stack, actor, idle_steps, least = self._stack, self._actor, 0, self._least_waiting()
        while least < count:
            steps = min(count - least, 1024)
            for _ in range(steps):
                masks = stack.masks() if actor.takes_masks else None
                plain = stack.plain_observations() if actor.takes_plain_observations else None
                self._obs, self._starts = stack.step(actor(self._obs, masks, self._starts, plain))
            for waiting, slots in zip(self._waiting, stack.collect(), strict=False):
                waiting.append(slots)
            before, least = least, self._least_waiting()
            idle_steps = 0 if least > before else idle_steps + steps
            if idle_steps > _MAX_STEPS_WITHOUT_A_SLOT:
                raise ValueError(
                    f"{idle_steps:,} steps of {stack.env} ran no slot of the network underneath it. A wrapper must "
                    "step the environment that its `unwrapped` gives."
                )

    def _least_waiting(self) -> int:
        return min(sum(len(slots.rewards) for slots in waiting) for waiting in self._waiting)

    def _take(self, row: int, count: int) -> Slots:
        """The next `count` slots of one replication."""
        waiting, parts = self._waiting[row], []
        while count:
            first = waiting.pop(0)
            parts.append(Slots(*(column[:count] for column in first)))
            if len(first.rewards) > count:
                waiting.insert(0, Slots(*(column[count:] for column in first)))
            count -= len(parts[-1].rewards)
        return Slots(*map(np.concatenate, zip(*parts, strict=True)))

    def _displacement(self, row: int, slots: Slots) -> Array:
        """Move on to the end of these slots. Returns the total change of the state between slots, as by resets."""
        jumps = slots.before - np.vstack([self.states[row], slots.after[:-1]])
        numbers, expected = slots.clock_before[:, SLOT], self._next_slot[row]
        has_jumped = jumps[1 if expected is None else 0 :].any()  # an episode may start in any state
        self.interrupted |= bool(has_jumped or expected not in (None, numbers[0]) or (np.diff(numbers) != 1).any())
        self.states[row], self._next_slot[row] = slots.after[-1], int(numbers[-1]) + 1
        return jumps.sum(axis=0)


def check_same_network(container: object) -> None:
    """Refuse a container whose environments would give a mixture of results in arbitrary proportions."""
    first, *others = apply_to_each(container, model_of)
    if any(other.network != first.network for other in others):
        raise ValueError(
            f"The environments of this {type(container).__name__} have different networks or loads. Pass one of them."
        )
