"""Our own policies, fused with the law in compiled loops."""

from baselines.evaluation.rollout.fused import Leg, Rollout, fuses

__all__ = ["Leg", "Rollout", "fuses"]
