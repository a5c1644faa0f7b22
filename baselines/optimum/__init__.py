"""The exact optimum on a truncated state space."""
