"""The agent `threshold-tuned`, which plays `policy/threshold.py` with a rule that was found by simulation.

Read `search.py` first. It begins with the rules of `starts.py`, and tries the changes that `moves.py` draws.
`shipped.py` keeps the rules that were found for the catalogue, and makes the agent.
"""
