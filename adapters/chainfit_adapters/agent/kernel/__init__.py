"""Thin wrappers of the kernel's interfaces. They know nothing of chains."""
