"""Our own policies, fused with the law in compiled loops."""

from baselines.evaluation.rollout.fused import Rollout, Segment, fuses

__all__ = ["Rollout", "Segment", "fuses"]
