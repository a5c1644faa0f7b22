"""The set of controls {u : Cu <= servers}: listing it, finding its maximum-weight control, and the load it can carry.

Read `parts.py` first: it cuts the set into independent parts and chooses a method for each. `best.py` is the kernel
that MaxWeight policies and `scores` actions call in every slot. It hands the harder parts to `table.py`, `matching.py`,
`search.py` and `pools.py`, which builds on `transportation.py` and `simplex.py`. `load/` solves the linear program for
the load. Everything here works on plain arrays, and knows nothing of `Network`.
"""
