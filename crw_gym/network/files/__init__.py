"""Reads network files, which are written in YAML or JSON.

Read `reading.py` first: it has `load_network`, which takes three steps. `text.py` parses the file into dicts, lists and
strings that remember their lines. `schema.py` checks these against the format, with the help of `values.py` for single
numbers and names. `reading.py` then builds the `Network`, and restates any error in terms of the file's own lines and
keys.
"""
