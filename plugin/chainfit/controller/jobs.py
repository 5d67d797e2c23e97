"""Work that waits for the platform runs in threads, and the loop keeps account of what it holds."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from chainfit.errors import ChainfitError
from chainfit.interfaces import Interrupted
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import PODS
from chainfit.model.snapshot import Snapshot

SLOW_SECONDS = 10
"""A job that has run this long only waits, and no longer counts against `workers`."""
MOST_JOBS = 512

log = logging.getLogger("chainfit")

Spawn = Callable[[Callable[[], None]], None]
Claim = tuple[str, ...]


def in_thread(work: Callable[[], None]) -> None:
    threading.Thread(target=work, name="job", daemon=True).start()


def claims_of(key: ChainKey, *versions: Placement | None) -> frozenset[Claim]:
    """A chain and its shared instances. No two jobs hold the same one."""
    shared = (i.name for version in versions if version for i in version.instances if i.shared)
    return frozenset([("chain", *key), *(("shared", key.namespace, name) for name in shared)])


@dataclass(eq=False)
class Job:
    work: Callable[[], None]
    finished: Callable[[Exception | None], None]
    """Called by the loop, before the first observation that has all that the job did."""
    claims: frozenset[Claim] = frozenset()
    reservations: tuple[Placement, ...] = ()
    only_waits: bool = False
    """For instances that may never turn ready, so it gives way to work that needs its claims."""
    started: float = 0
    interrupted: bool = False
    error: Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)


class Jobs:
    def __init__(
        self, may_write: Callable[[], bool], wake: Callable[[], None], spawn: Spawn = in_thread
    ) -> None:
        self._may_write, self._wake, self._spawn = may_write, wake, spawn
        self._local = threading.local()
        self.active: tuple[Job, ...] = ()
        """Replaced whole, so that jobs can read it."""
        self.claimed: set[Claim] = set()

    def check(self, writing: bool) -> None:
        """The Check for adapters."""
        job: Job | None = getattr(self._local, "job", None)
        if (job and job.interrupted) or (writing and not self._may_write()):
            raise Interrupted

    def has_room(self, workers: int, timer_reached: Callable[[float], bool]) -> bool:
        young = sum(not timer_reached(job.started + SLOW_SECONDS) for job in self.active)
        return young < workers and len(self.active) < MOST_JOBS

    def make_way(self, claims: frozenset[Claim], timer_reached: Callable[[float], bool]) -> None:
        for job in self.active:
            if job.only_waits and job.claims & claims and timer_reached(job.started + SLOW_SECONDS):
                job.interrupted = True

    def start(self, job: Job, now: float) -> Job:
        job.started = now
        self.active += (job,)
        self.claimed |= job.claims
        self._spawn(lambda: self._run(job))
        return job

    def _run(self, job: Job) -> None:
        self._local.job = job
        try:
            self.check(writing=bool(job.claims))
            job.work()
        except Exception as error:
            if not isinstance(error, ChainfitError | Interrupted):
                log.exception("unexpected failure")
            job.error = error
        finally:
            self._local.job = None
            job.done.set()
            self._wake()

    def collect(self) -> None:
        for job in [job for job in self.active if job.done.is_set()]:
            self.active = tuple(other for other in self.active if other is not job)
            self.claimed -= job.claims
            job.finished(job.error)

    def interrupt_all(self) -> None:
        for job in self.active:
            job.interrupted = True

    def await_all(self, seconds: float) -> bool:
        """Whether all that write have ended."""
        deadline, writing = time.monotonic() + seconds, (job for job in self.active if job.claims)
        return all(job.done.wait(max(deadline - time.monotonic(), 0)) for job in writing)

    def reservations(self) -> list[Placement]:
        """Those of all jobs but the caller's own."""
        own = getattr(self._local, "job", None)
        return [
            placement for job in self.active if job is not own for placement in job.reservations
        ]


def with_reservations(observed: Snapshot, reservations: Iterable[Placement]) -> Snapshot:
    """As if they ran already, while the copies that they replace still hold their room."""
    reservations, hosts = list(reservations), observed.substrate.host_named
    if not reservations:
        return observed
    retiring: dict[str, Counter[str]] = defaultdict(Counter)
    for old in _replaced(observed, reservations):
        if old.state not in ("waiting", "missing") and old.host in hosts and not old.rented:
            retiring[old.host].update(old.resources)
            if PODS in hosts[old.host].capacity:
                retiring[old.host][PODS] += 1
    fuller = (
        replace(hosts[name], used=dict(extra + Counter(hosts[name].used)))
        for name, extra in retiring.items()
    )
    return (observed.with_hosts(fuller) if retiring else observed).with_chains(reservations)


def _replaced(observed: Snapshot, reservations: list[Placement]) -> Iterator[Instance]:
    for promised in reservations:
        running, namespace = observed.running.get(promised.key), promised.key.namespace
        former = {i.name: i for i in running.instances} if running else {}
        if shared := {i.name for i in promised.instances if i.shared}:  # it may resize as it joins
            found = (i for p, i in observed.instances() if p.key.namespace == namespace)
            former |= {i.name: i for i in found if i.name in shared}
        same_spec = running is not None and running.chain.spec == promised.chain.spec
        kept = {i.name: (i.host, i.resources) for i in promised.instances if same_spec or i.shared}
        yield from (i for i in former.values() if kept.get(i.name) != (i.host, i.resources))
