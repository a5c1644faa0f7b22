"""Support code that knows nothing of queues.

The modules are independent, so read the one that you need. `archive.py` and `files.py` read and write data, `table.py`,
`progress.py` and `console.py` print, `figures.py` sets the style of plots, `parallel.py` runs threads, and `extras.py`
imports optional libraries.
"""
