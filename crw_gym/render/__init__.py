"""Shows a network and its state, as text and as a picture.

Read `viewer.py` first: its `Viewer` serves Gymnasium's render modes for the environments. `text.py` writes the "ansi"
mode and the picture's labels, `layout.py` decides where things go, and `picture.py` draws them with Matplotlib.
"""
