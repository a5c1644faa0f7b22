"""The learned scheduling field, and the search for its parameters."""
