"""What all parts of the loop work with."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from chainfit.adapter import Adapter, Progress
from chainfit.controller.capacity import CapacityVersion
from chainfit.controller.chain_state import ChainState
from chainfit.controller.jobs import Jobs
from chainfit.controller.metrics import Metrics, Operation
from chainfit.errors import PlatformError
from chainfit.interfaces import ChainSource
from chainfit.model.chain import ChainKey
from chainfit.model.settings import Settings

log = logging.getLogger("chainfit")


@dataclass
class Context:
    adapter: Adapter
    source: ChainSource
    settings: Settings
    jobs: Jobs
    metrics: Metrics
    clock: Callable[[], float]
    """Monotonic, in seconds."""
    dry_run: bool = False
    chains: dict[ChainKey, ChainState] = field(default_factory=dict)
    capacity: CapacityVersion = field(default_factory=CapacityVersion)

    def count(self, operation: Operation, error: Exception | None) -> None:
        if isinstance(error, PlatformError):
            self.metrics.platform_errors.labels(operation).inc()


def progress_of(key: ChainKey) -> Progress:
    return lambda message: log.info(message.removeprefix(f"{key}: "), extra={"chain": str(key)})
