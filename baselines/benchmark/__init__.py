"""The benchmark, which measures several agents on several networks in steady state and ranks them.

Read `board.py` first: it has `leaderboard`. One agent on one network is called a cell, as in a table of results.
`entries.py` decides which cells there are, `protocol.py` how long each is simulated, and `cells.py` runs and saves one.
`run.py` hands the cells to worker processes (`local.py`) or to a Dask cluster (`cluster.py`). `fingerprint.py` and
`provenance.py` tell whether a saved cell is still valid. `comparison.py` is the simpler loop behind `crw-gym evaluate`,
and `paper.py` has the paper's experiments.
"""
