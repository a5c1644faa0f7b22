"""Our own policies, as compiled rules, and the paper's conditions on them."""

from baselines.policy.base import NotApplicable, Policy

__all__ = ["NotApplicable", "Policy"]
