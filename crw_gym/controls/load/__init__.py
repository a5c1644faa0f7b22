"""The load of a network: the stabilisability condition of section 3.1 of the paper, as a linear program.

Let y be the completions of each activity per slot. We seek the least ρ for which some y balances the arrivals and lies
in ρ times the convex hull of what the controls complete. Where resources are disjoint or bipartite and rates are
constant, that hull has one inequality per resource. Elsewhere it is built up from its vertices, by column generation.

Read `flows.py` first, for the input. `hulls.py` describes the hulls and finds their vertices, `master.py` is the linear
program over the vertices found so far, and `program.py` alternates between the two.
"""
