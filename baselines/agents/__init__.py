"""Agents by name, by file and from other libraries."""
