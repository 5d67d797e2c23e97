"""Checks placements against the chain and the cluster. It shares no logic with the policies."""

from chainfit.verifier.accounts import Verifier

__all__ = ["Verifier"]
