"""The published methods, which are kept to compare with, and `exact`."""
