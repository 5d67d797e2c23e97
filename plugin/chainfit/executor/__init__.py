"""Carries plans out through an adapter, for the command line and the controller alike."""

from chainfit.executor.chains import Outcome, apply, delete

__all__ = ["Outcome", "apply", "delete"]
