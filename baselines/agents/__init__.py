"""Agents by name, by file and from other libraries."""

from baselines.agents.loading import AGENTS, load_agent

__all__ = ["AGENTS", "load_agent"]
