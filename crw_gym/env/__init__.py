"""The two Gymnasium environments, their action encodings, and the engine under both."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"single": ["CRWEnv"]})
