"""Chains, clusters and plans as frozen values. Nothing here does I/O."""
