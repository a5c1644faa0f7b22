"""Agents by name, by file and from other libraries."""

from baselines.agents.loading import load_agent
from baselines.agents.names import AGENTS

__all__ = ["AGENTS", "load_agent"]
