"""The load of a network: the stabilisability condition of section 3.1, as a linear program.

Let y be the completions of each activity per slot. We seek the least ρ for which some y balances the arrivals and
lies in ρ times the convex hull of what the controls complete. Where resources are disjoint or bipartite and rates
are constant, that hull has one inequality per resource. Elsewhere `hulls.py` describes it.
"""
