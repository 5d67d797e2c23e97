"""Giving a shape hosts and paths: the ledger of what is free, routing, and the policies."""
