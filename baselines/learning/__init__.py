"""Learned policies: how they are trained, played and saved.

Read `training.py` first. It holds `train`, the loop that every algorithm shares. `field/` learns a scheduling field by
direct search, and `deep/` trains neural networks with Stable-Baselines3, which `neural.py` then plays without PyTorch.
`model_free/` has the reference learners, whose shipped curves `references.py` reads. `saved.py` and `loading.py` write
and read policies. `wrappers.py`, `sb3_env.py`, `callback.py` and `comparison.py` serve users who bring a learner of
their own.
"""
