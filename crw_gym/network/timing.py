"""When a queue's arrivals or an activity's completions happen, and how many at once."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from crw_gym import checks
from crw_gym.network.arguments import MAX_PACKETS, shares
from crw_gym.network.modes import Mode, Modulated, depends

MAX_STAGES = 1_000
MAX_BRANCHES = 100  # of a mix

Batch = Mapping[int, float]  # {number of packets: probability}
Mix = Mapping[float, float]  # {multiple of the mean time: probability}
SINGLY: Modulated[Batch] = Modulated(-1, (MappingProxyType({1: 1.0}),))  # one packet at a time
UNMIXED = MappingProxyType({1.0: 1.0})  # every job has the same mean time


class Timing(NamedTuple):
    """The distribution of one queue's arrivals, or of one activity's completions.

    Each job draws a multiple from `mix`, passes through `stages` stages that each end at the rate rate × stages /
    multiple, and then brings a batch.

    Attributes:
        rate: One over the mean time, in each state of its mode.
        batch: The distribution `{count: probability}` of the batch size, in each state of its mode.
        stages: The number of Erlang stages.
        mix: `{multiple of the mean time: probability}`, with mean 1.
    """

    rate: Modulated[float]
    batch: Modulated[Batch]
    stages: int
    mix: Mix

    @property
    def peak(self) -> float:
        """The rate of the fastest stage in the fastest state."""
        return max(self.rate.values) * self.stages / min(self.mix)

    @property
    def memoryless(self) -> bool:
        """Whether the time is geometric or exponential, so that the state need not record any progress."""
        return self.stages == 1 and len(self.mix) == 1

    @property
    def largest_batch(self) -> int:
        """The largest batch size in any state, and at least 1."""
        return max(1, *map(max, self.batch.values))

    @property
    def sizes(self) -> Modulated:
        """The mean batch size in each state of the batch's mode."""
        means = (sum(count * share for count, share in batch.items()) for batch in self.batch.values)
        return Modulated(self.batch.mode, tuple(means))

    def mean_size(self, modes: Sequence[Mode]) -> float:
        """Return the mean batch size per completion, in which states with more completions weigh more."""
        rate, sizes = self.rate, self.sizes
        if sizes.mode < 0 or sizes.mode != rate.mode or not rate.mean(modes):
            return sizes.mean(modes)
        flow = tuple(a * b for a, b in zip(rate.values, sizes.values, strict=True))
        return Modulated(rate.mode, flow).mean(modes) / rate.mean(modes)

    def __reduce__(self) -> tuple[object, ...]:  # for pickle, which cannot store read-only mappings
        batch = Modulated(self.batch.mode, tuple(map(dict, self.batch.values)))
        return Timing, (self.rate, batch, self.stages, dict(self.mix))


def read_batch(label: str, value: object) -> Batch:
    """Check a batch size, which is a number or `{count: probability}`, and return it as a distribution."""
    if depends(value):
        raise ValueError(f"{label} cannot depend on a mode. Give a number, or {{number: share}}.")
    if not isinstance(value, Mapping):
        return MappingProxyType({checks.whole(label, value, 0, MAX_PACKETS): 1.0})
    return shares(label, value, lambda count: checks.whole(f"Each key of {label}", count, 0, MAX_PACKETS))


def read_stages(label: str, value: object) -> int:
    return checks.whole(label, value, 1, MAX_STAGES)


def read_mix(label: str, value: object) -> Mix:
    """Check `{multiple of the mean time: probability}`, and scale the multiples to mean 1.

    A mix that already has that mean is kept bit for bit, so that a copy of a network equals its original.
    """
    mix = shares(label, value, lambda multiple: checks.positive(f"Each multiple in {label}", multiple))
    if len(mix) > MAX_BRANCHES:
        raise ValueError(f"{label} has {len(mix):,} multiples, and the limit is {MAX_BRANCHES}. Use fewer.")
    if max(mix) > 1e12 * min(mix):
        raise ValueError(f"{label} has the multiples {min(mix):g} and {max(mix):g}. Keep them within 1e12 times.")
    mean = sum(multiple * chance for multiple, chance in mix.items())
    scale = 1 if abs(mean - 1) < 1e-12 else mean
    scaled: dict[float, float] = {}
    for multiple, chance in mix.items():
        scaled[multiple / scale] = scaled.get(multiple / scale, 0) + chance
    return MappingProxyType(scaled) if len(scaled) > 1 else UNMIXED


def timings(
    rates: list[Modulated], batches: Mapping[int, Modulated], stages: list[int], mix: Mapping[int, Mix]
) -> tuple[Timing, ...]:
    """Combine the checked arguments into one `Timing` for each queue, or for each activity."""
    return tuple(Timing(rate, batches.get(k, SINGLY), stages[k], mix.get(k, UNMIXED)) for k, rate in enumerate(rates))
