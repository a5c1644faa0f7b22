"""Evaluation through a user's wrappers.

By default the stack of wrappers is played as it is, and the slots are read from our environment underneath it. Read
`stack.py` first, which does that with the help of `recording.py` and puts everything back with `snapshot.py`.
`known.py` lists the wrappers whose effect can be reproduced on a batch of plain observations, which is much faster,
and `trial.py` tests that against the real stack. `sb3_inputs.py` finds the observations that a model was trained on.
"""
