"""A network as text and as a picture."""
