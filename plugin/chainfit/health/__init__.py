"""The health of deployed chains. Every report, the metrics and `outage` take it from here."""

from chainfit.health.check import HealthCheck, health_of_chains

__all__ = ["HealthCheck", "health_of_chains"]
