"""Running any agent, and the statistics of its cost."""
