"""Placement as an integer program on CP-SAT, for small problems that must not be missed."""
