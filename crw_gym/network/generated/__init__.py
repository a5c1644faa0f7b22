"""Random networks. `families.py` has `random_network`, and each family has a file of its own.

A seed must give the same network in every release, so no change here may alter a number or the order of the draws.
For the same reason no family asks a linear programme for its load. Each is built so that its load is known in closed
form, and uses only arithmetic that IEEE 754 defines to the last bit: +, -, *, / and `math.fsum`.
"""
