"""The published methods, one a file, and `exact`."""
