"""The failures that reach users, each with the exit status it stands for."""

from collections.abc import Iterable


class ChainfitError(Exception):
    """A failure whose message is written for the user."""

    exit_status = 1


class InputError(ChainfitError):
    """A file or an argument is wrong. `faults` has one line for each thing to correct."""

    exit_status = 2

    def __init__(self, faults: str | Iterable[str]) -> None:
        self.faults = (faults,) if isinstance(faults, str) else tuple(faults)
        super().__init__("\n".join(self.faults))


class PlatformError(ChainfitError):
    """The platform failed or could not be reached. `retry_after` is its own wish, in seconds."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class StalePlanError(PlatformError):
    """The cluster changed under a plan. Nothing was left behind, and planning again may help."""


class UnsafePlanError(ChainfitError):
    """The verifier refuses a placement."""
