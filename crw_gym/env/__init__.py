"""The Gymnasium environments: `CRWEnv` in `single.py`, which is the file to read first, and `CRWVectorEnv`.

Both are thin layers over two objects. A `Model` (`model.py`) holds what never changes: the network, its law, its cost
and its action encoding. An `Engine` (`engine.py`) holds the states of one or more copies, and steps them with the
kernels of `steps.py`. `encoding.py` builds the action spaces, and `actions.py` turns actions into controls.
`reset_options.py` changes the load or the network at a reset, `saved_state.py` saves a state for planning, and
`graph.py` shows a network as a graph. `shortcuts.py` says which networks may take which of the faster ways to simulate.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"single": ["CRWEnv"]})
