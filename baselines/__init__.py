"""Policies, the exact optimum, training and evaluation for crw-gym.

`__init__.pyi` lists the public names, each of which is imported on first use. To read the code, start with
`policy/base.py`, which says what a policy is, and then `evaluation/replications.py`, which measures one.
docs/architecture.md follows a call through all the layers.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
