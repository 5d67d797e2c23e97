"""What all parts of the loop work with."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from chainfit.adapter import Adapter, Progress, silent
from chainfit.controller.capacity import CapacityVersion
from chainfit.controller.chain_state import ChainState
from chainfit.controller.jobs import Jobs, claims_of
from chainfit.controller.metrics import Metrics, Operation
from chainfit.controller.pacing import Timer
from chainfit.errors import ChainfitError, PlatformError
from chainfit.executor import Executor
from chainfit.executor.refusals import Refusals
from chainfit.interfaces import ChainSource, Interrupted
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot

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

    @cached_property
    def refusals(self) -> Refusals:
        return Refusals(self.clock)

    def executor(self, progress: Progress = silent) -> Executor:
        """One that sees the reservations of other jobs, and writes only while its job may."""
        return Executor(
            self.adapter,
            self.settings,
            progress,
            self.refusals,
            self.jobs.reservations,
            before_write=lambda: self.jobs.check(writing=True),
        )

    def expected(self, observed: Snapshot) -> Snapshot:
        """The cluster to plan on: as it will be once the jobs under way have ended."""
        return self.executor().completed(observed, self.jobs.reservations())

    def has_free_worker(self, timer: Timer) -> bool:
        return self.jobs.has_free_worker(self.settings.controller.workers, timer)

    def manages(self, key: ChainKey) -> bool:
        """Whether what runs under this name is this controller's, and is meant to stay."""
        state = self.chains.get(key)
        return bool(state and state.running and not (state.conflict or state.declaration.gone))

    def is_idle(self, placement: Placement) -> bool:
        """Whether the chain is this controller's, runs whole as this version, and has no job."""
        if not self.manages(placement.key):
            return False
        state = self.chains[placement.key]
        assert state.running is not None
        return (
            state.running.chain.spec == placement.chain.spec
            and not state.fault
            and self.jobs.are_free(claims_of(placement.key, placement))
        )

    def count(self, operation: Operation, error: Exception | None) -> None:
        if isinstance(error, PlatformError):
            self.metrics.platform_errors.labels(operation).inc()

    def complain(self, operation: Operation, what: str, error: Exception | None) -> None:
        """For a failure that shows in no chain's state."""
        if error and not isinstance(error, Interrupted):
            self.count(operation, error)
            log.warning("%s: %s", what, error)

    @contextmanager
    def containing(self, what: str) -> Iterator[None]:
        """Logs a failure to plan one thing, which must not end the cycle of all chains."""
        try:
            yield
        except ChainfitError as error:
            log.warning("%s: %s", what, error)
        except Exception:
            log.exception(what)

    def intends(self, action: str) -> str:
        return f"would {action}" if self.dry_run else f"going to {action}"


def progress_of(key: ChainKey) -> Progress:
    return lambda message: log.info(message.removeprefix(f"{key}: "), extra={"chain": str(key)})
