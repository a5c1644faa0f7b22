"""Saving a learned policy as plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.infrastructure.archive import write_archive
from baselines.policy.base import Policy
from crw_gym.checks import Array
from crw_gym.files import PathLike


class LearnedPolicy(Policy):
    """The policy that `train` returns. Some named arrays describe it fully, so it can be saved without pickle.

    Attributes:
        arrays: The learned parameters, by name.
        origin: How the policy was trained: the "command", the "algo", its "settings" if it has any, and what the
            training measured.
    """

    KIND: str
    PREPROCESSING: Mapping[str, str] = {}
    arrays: dict[str, Array]
    _encoding = ""  # the action encoding that its arrays assume, if any
    origin: Mapping[str, Any] = {}

    def save(self, path: PathLike) -> None:
        """Write the policy to one file, which `load_agent` reads.

        Args:
            path: The file, usually with the suffix ".zip". An old one is replaced only once the new is complete.

        Raises:
            OSError: If the file cannot be written. The message names the remedy.
        """
        model = self.env_model
        header = {
            "kind": self.KIND,
            "network": model.network.description | {"queue_names": model.network.queue_names},
            "law": model.law_name,
            "actions": self._encoding or model.encoding,
            "preprocessing": dict(self.PREPROCESSING),
            "origin": dict(self.origin),
        }
        write_archive(path, header, self.arrays)

    @staticmethod
    def _checked(arrays: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
        """Copies of the arrays, which must have exactly these shapes, because compiled code does not check bounds."""
        for name, shape in shapes.items():
            if name not in arrays or np.shape(arrays[name]) != shape or not np.isfinite(arrays[name]).all():
                raise ValueError(f"the array {name!r} must hold finite numbers of shape {shape}.")
        return {name: np.array(arrays[name], np.float64, order="C") for name in shapes}
