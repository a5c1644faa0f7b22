"""The scheduling policies, and numerical checks of the paper's stability conditions.

Every policy is a `Policy`, which offers Stable-Baselines3's `predict` on top of one compiled rule. Read `base.py`
first, and then `classic.py`, which has the shortest rules. `cmu_theta.py` and `threshold.py` build on its priority
rule, and `threshold_terms.py` puts thresholds into words. `field_policy.py` is the MaxWeight decision, for which
`maxweight.py` and `paper_fields.py` supply the weights, and `fluid/` the fluid value function. `rule_policy.py` plays a
user's own function; `user_function.py`, `call_log.py` and `verification.py` compile such functions and check the
result. `conditions.py` and `perturbation_condition.py` probe the stability conditions.
"""

from baselines.policy.base import NotApplicable, Policy

__all__ = ["NotApplicable", "Policy"]
