"""The benchmark: networks × agents × loads under one steady-state protocol."""
