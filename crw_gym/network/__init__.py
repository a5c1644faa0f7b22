"""The description of a queueing network, and what can be worked out from it without simulating.

Read `description.py` first: it defines `Network`, whose attributes are declared in `structure.py`. The constructor
reads its arguments with `arguments.py`, `modes.py` and `timing.py`, and checks their combination in `validation.py`.
`files/` and `saving.py` read and write network files, `catalogue.py` builds the registered networks, and
`generated/` random ones. `loading.py`, `bounds.py`, `tokens.py`, `jobs.py` and `starvation.py` analyse a network, and
`law_arrays.py` turns it into the arrays on which `crw_gym.law` simulates. Nothing here knows of Gymnasium.

Throughout, a network has m queues, l activities and r resources.
"""

from crw_gym.network.description import Network

__all__ = ["Network"]
