"""Network files: as text, as checked records, and as a `Network`."""
