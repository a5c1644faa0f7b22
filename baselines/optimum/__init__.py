"""The optimal average cost, by dynamic programming on a truncated state space.

Read `solver.py` first: its `solve` raises the caps on the queue lengths until the cost stops changing. For each set of
caps (`boundary.py`), `truncation.py` builds a finite Markov decision process (`mdp.py`) from the one-slot transitions
of the law (`transitions.py`). `iteration.py` solves it by policy iteration, and evaluates each policy with
`multigrid.py`. `truncated_solution.py` runs those steps and judges the truncation error. `table_policy.py` is the
optimal policy as an agent, and `store.py` keeps solutions on disk. docs/background/solver.md describes the method.
"""
