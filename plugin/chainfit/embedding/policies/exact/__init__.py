"""Optimal placement on OR-Tools CP-SAT, for one chain or a batch admitted jointly."""
