"""Changing a cluster: bringing a chain to a placement, removing it, and cordoning nodes."""
