"""When a queue's arrivals or an activity's completions happen, and how many at once."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

from crw_gym import checks
from crw_gym.network.arguments import MAX_PACKETS, Axis, amount, shares
from crw_gym.network.modes import Dependence, Mode, Modulated, depends

MAX_STAGES = 1_000
MAX_BRANCHES = 100  # of a mix

SINGLY = Modulated(-1, (MappingProxyType({1: 1.0}),))
UNMIXED = MappingProxyType({1.0: 1.0})


class Timing(NamedTuple):
    """A job draws a multiple from `mix`, passes `stages` stages at rate × stages / multiple, and brings a batch."""

    rate: Modulated
    batch: Modulated  # of {count: share}
    stages: int
    mix: Mapping[float, float]  # {multiple of the mean time: chance}, with mean 1

    @property
    def peak(self) -> float:
        """The rate of the fastest stage in the fastest state."""
        return max(self.rate.values) * self.stages / min(self.mix)

    @property
    def memoryless(self) -> bool:
        """Whether there is no progress to keep."""
        return self.stages == 1 and len(self.mix) == 1

    @property
    def largest_batch(self) -> int:
        return max(1, *map(max, self.batch.values))

    @property
    def sizes(self) -> Modulated:
        """The mean batch in each state."""
        means = (sum(count * share for count, share in batch.items()) for batch in self.batch.values)
        return Modulated(self.batch.mode, tuple(means))

    def mean_size(self, modes: Sequence[Mode]) -> float:
        """The mean batch of a completion. States in which more complete weigh more."""
        rate, sizes = self.rate, self.sizes
        if sizes.mode < 0 or sizes.mode != rate.mode or not rate.mean(modes):
            return sizes.mean(modes)
        flow = tuple(a * b for a, b in zip(rate.values, sizes.values, strict=True))
        return Modulated(rate.mode, flow).mean(modes) / rate.mean(modes)

    def __reduce__(self) -> tuple[Any, ...]:
        batch = Modulated(self.batch.mode, tuple(map(dict, self.batch.values)))
        return Timing, (self.rate, batch, self.stages, dict(self.mix))


def read_rates(axis: Axis, keyword: str, value: Any, default: float, modes: Dependence) -> list[Modulated]:
    """Each entry is a number or `{mode: {state: number}}`, and one entry may stand for all."""
    if depends(value) and not any(map(depends, value.values())):
        value = [value] * len(axis.names)
    return axis.each(keyword, value, default, partial(modes.read, check=amount))


def read_batch(label: str, value: Any) -> Mapping[int, float]:
    """From a number, or from `{count: share}`."""
    if depends(value):
        raise ValueError(f"{label} cannot depend on a mode. Give a number, or {{number: share}}.")
    if not isinstance(value, Mapping):
        return MappingProxyType({checks.whole(label, value, 0, MAX_PACKETS): 1.0})
    return shares(label, value, lambda count: checks.whole(f"Each key of {label}", count, 0, MAX_PACKETS))


def read_stages(label: str, value: Any) -> int:
    return checks.whole(label, value, 1, MAX_STAGES)


def read_mix(label: str, value: Any) -> Mapping[float, float]:
    """Scaled to mean 1. What has that mean stays bit for bit, so that a copy equals its original."""
    mix = shares(label, value, lambda multiple: checks.positive(f"Each multiple in {label}", multiple))
    if len(mix) > MAX_BRANCHES:
        raise ValueError(f"{label} has {len(mix):,} multiples, and the limit is {MAX_BRANCHES}. Use fewer.")
    if max(mix) > 1e12 * min(mix):
        raise ValueError(f"{label} has the multiples {min(mix):g} and {max(mix):g}. Keep them within 1e12 times.")
    mean = sum(multiple * chance for multiple, chance in mix.items())
    scale, scaled = 1 if abs(mean - 1) < 1e-12 else mean, dict[float, float]()
    for multiple, chance in mix.items():
        scaled[multiple / scale] = scaled.get(multiple / scale, 0) + chance
    return MappingProxyType(scaled) if len(scaled) > 1 else UNMIXED


def timings(
    rates: list[Modulated],
    batches: Mapping[int, Modulated],
    stages: list[int],
    mix: Mapping[int, Mapping[float, float]],
) -> tuple[Timing, ...]:
    return tuple(Timing(rate, batches.get(k, SINGLY), stages[k], mix.get(k, UNMIXED)) for k, rate in enumerate(rates))
