"""Two components for SB3's policies: one standardises the inputs, and one makes discrete actions fast."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import MultiCategoricalDistribution
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from crw_gym.checks import Array

_MASKED_LOGIT = -1e8


class Standardise(BaseFeaturesExtractor):
    """A fixed shift and scale of the inputs, which an exported policy folds into its first layer."""

    centre: torch.Tensor
    spread: torch.Tensor

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, size := observation_space.shape[0])
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return (inputs - self.centre) / self.spread


class Choices(MultiCategoricalDistribution):
    """The distribution of a `Discrete` or `MultiDiscrete` action, as one masked softmax over all its entries.

    SB3's own builds and validates a distribution for each entry, which takes most of its time on small networks. Here
    the entries are padded to the same number of choices, and handled in one tensor.
    """

    def __init__(self, sizes: Sequence[int], shape: tuple[int, ...]) -> None:
        super().__init__(list(sizes))
        ranks = np.arange(max(sizes))[:, None]
        self._shape, self._exists = shape, torch.as_tensor(ranks < sizes)[..., None]
        self._places = torch.as_tensor(np.cumsum(sizes) - sizes + ranks * (ranks < sizes)).ravel()

    def _arrange(self, rows: torch.Tensor) -> torch.Tensor:
        """From (batch, all choices) to (choices, entries, batch), because PyTorch is slow along a short last axis."""
        return rows.T.contiguous().index_select(0, self._places).view(*self._exists.shape[:2], -1)

    def proba_distribution(self, action_logits: torch.Tensor) -> Self:
        self._logits = self._arrange(action_logits)
        self.apply_masking(None)
        return self

    def apply_masking(self, masks: Array | torch.Tensor | None) -> None:
        self._allowed = self._exists
        self._cached: torch.Tensor | None = None
        if masks is not None:
            self._allowed = self._exists & self._arrange(
                torch.as_tensor(masks).bool().reshape(-1, sum(self.action_dims))
            )

    def _log_probabilities(self) -> torch.Tensor:
        if self._cached is None:
            self._cached = torch.where(self._allowed, self._logits, _MASKED_LOGIT).log_softmax(0)
        return self._cached

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities().gather(0, actions.reshape(len(actions), -1).long().T[None]).sum((0, 1))

    def entropy(self) -> torch.Tensor:
        return -(self._log_probabilities().exp() * self._log_probabilities()).sum((0, 1))

    def sample(self) -> torch.Tensor:
        chances = self._log_probabilities().exp()
        left = (
            (1 - torch.rand(chances.shape[1:])) * chances.sum(0) * (1 - 1e-5)
        )  # rounding must not pick a masked choice
        chosen = torch.zeros_like(left, dtype=torch.int64)
        for chance in chances[:-1]:
            left -= chance
            chosen += left > 0
        return chosen.T.reshape(-1, *self._shape)

    def mode(self) -> torch.Tensor:
        return self._log_probabilities().argmax(0).T.reshape(-1, *self._shape)
