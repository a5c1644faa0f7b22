"""The learned scheduling field, and the search for its parameters.

A scheduling field gives each queue a weight, and its policy runs the control that lowers the weighted backlog fastest.
Read `policy.py` first, which defines the family of fields. `search.py` looks for the best member with the evolution
strategy CMA-ES, in the coordinates of `space.py`, and `improvement.py` refines the result by policy iteration.
"""
