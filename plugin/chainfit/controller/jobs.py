"""Work that waits for the platform runs in threads, and the loop keeps account of what it holds."""

import logging
import threading
import time
from collections.abc import Callable, Set
from contextvars import ContextVar
from dataclasses import dataclass, field

from chainfit.controller.pacing import Timer
from chainfit.errors import ChainfitError
from chainfit.interfaces import Interrupted
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement

SLOW_SECONDS = 10
"""A job that has run this long only waits, and no longer counts against `workers`."""
MOST_JOBS = 512

log = logging.getLogger("chainfit")

Spawn = Callable[[Callable[[], None]], None]
Claim = tuple[str, ...]
"""Something that only one job at a time may change, such as a chain or a shared instance."""


def in_thread(work: Callable[[], None]) -> None:
    threading.Thread(target=work, name="job", daemon=True).start()


def claims_of(key: ChainKey, *versions: Placement | None) -> frozenset[Claim]:
    """A chain, and the shared instances of any of these versions of it."""
    shared = (i.name for version in versions if version for i in version.instances if i.shared)
    return frozenset([("chain", *key), *(("shared", key.namespace, name) for name in shared)])


@dataclass(eq=False)
class Job:
    work: Callable[[], None]
    finished: Callable[[Exception | None], None]
    """Called by the loop, before the first observation that has all that the job did."""
    claims: frozenset[Claim] = frozenset()
    """Empty for a job that writes nothing."""
    reservations: tuple[Placement, ...] = ()
    """The placements that it works towards. No other plan may use their room."""
    down_at_start: frozenset[str] = frozenset()
    """The hosts of its reservations that had failed already when it was planned."""
    only_waits: bool = False
    """It waits for instances that may never turn ready, so it gives way to other work."""
    started: float = 0
    interrupted: bool = False
    error: Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)


_current_job: ContextVar[Job | None] = ContextVar("job", default=None)


class Jobs:
    def __init__(
        self, may_write: Callable[[], bool], wake: Callable[[], None], spawn: Spawn = in_thread
    ) -> None:
        self._may_write = may_write
        self._wake = wake
        self._spawn = spawn
        self._claimed: set[Claim] = set()
        self.active: tuple[Job, ...] = ()
        """Replaced whole, so that the threads of jobs can read it."""

    def check(self, writing: bool) -> None:
        """Adapters call this before each request. It stops a job that must not go on."""
        job = _current_job.get()
        if (job and job.interrupted) or (writing and not self._may_write()):
            raise Interrupted

    def are_free(self, claims: Set[Claim]) -> bool:
        return self._claimed.isdisjoint(claims)

    @property
    def are_writing(self) -> bool:
        return bool(self._claimed)

    def has_free_worker(self, workers: int, timer: Timer) -> bool:
        young = sum(not timer.reached(job.started + SLOW_SECONDS) for job in self.active)
        return young < workers and len(self.active) < MOST_JOBS

    def make_way(self, claims: Set[Claim], timer: Timer) -> None:
        """Stops the jobs that hold some of the claims and have only been waiting for a while."""
        for job in self.active:
            if job.only_waits and job.claims & claims and timer.reached(job.started + SLOW_SECONDS):
                job.interrupted = True

    def start(self, job: Job, now: float) -> Job:
        job.started = now
        self.active += (job,)
        self._claimed |= job.claims
        self._spawn(lambda: self._run(job))
        return job

    def _run(self, job: Job) -> None:
        token = _current_job.set(job)
        try:
            self.check(writing=bool(job.claims))
            job.work()
        except Exception as error:
            if not isinstance(error, ChainfitError | Interrupted):
                log.exception("unexpected failure")
            job.error = error
        finally:
            _current_job.reset(token)
            job.done.set()
            self._wake()

    def collect(self) -> None:
        """Takes note of the jobs that have ended."""
        for job in [job for job in self.active if job.done.is_set()]:
            self.active = tuple(other for other in self.active if other is not job)
            self._claimed -= job.claims
            job.finished(job.error)

    def interrupt_all(self) -> None:
        for job in self.active:
            job.interrupted = True

    def await_all(self, seconds: float) -> bool:
        """Whether all jobs that write have ended in time."""
        deadline = time.monotonic() + seconds
        writing = (job for job in self.active if job.claims)
        return all(job.done.wait(max(deadline - time.monotonic(), 0)) for job in writing)

    def reservations(self) -> list[Placement]:
        """Those of all jobs but the caller's own."""
        own = _current_job.get()
        others = (job for job in self.active if job is not own)
        return [placement for job in others for placement in job.reservations]
