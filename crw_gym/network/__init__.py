"""The description of a network, its files, and the catalogue."""

from crw_gym.network.description import Network

__all__ = ["Network"]
