"""Puts the controller together, and runs its cycles until it is told to stop."""

import gc
import logging
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

from prometheus_client import disable_created_metrics

from chainfit.adapter import Adapter
from chainfit.backoff import backoff
from chainfit.controller.context import Context
from chainfit.controller.folder import Folder
from chainfit.controller.jobs import Jobs
from chainfit.controller.leadership import Leadership
from chainfit.controller.loop import Loop
from chainfit.controller.metrics import Metrics
from chainfit.controller.pacing import Waker
from chainfit.errors import ChainfitError, InputError, PlatformError
from chainfit.files.topology import Overlay
from chainfit.interfaces import ChainSource, Election, Guardable, Watchable, Watched
from chainfit.metrics_server import serving
from chainfit.model.quantity import SECOND
from chainfit.model.settings import Settings
from chainfit.overlaid import overlaid

log = logging.getLogger("chainfit")

_STOP_SECONDS = 10
_STALE_INTERVALS = 3
_LEAST_STALE_SECONDS = 5


class Options(NamedTuple):
    chains: Path | None
    listen: tuple[str, int]
    interval: float
    dry_run: bool = False
    overlay: Overlay | None = None
    namespace: str | None = None
    """As given with -n. The controllers of different namespaces leave each other alone."""


class Service:
    def __init__(
        self, settings: Settings, options: Options, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._settings = settings
        self._options = options
        self._clock = clock
        self._wake = Waker()
        self._stopping = threading.Event()
        self._leadership: Leadership | None = None
        self._jobs = Jobs(self._may_write, self._wake)
        self._metrics = Metrics(settings, clock)
        self._metrics.leading = self._may_write
        self._cycle_began: float | None = None
        self._usual_seconds = 0.0
        self._failures = 0
        self._last_failure = ""
        self._fatal: BaseException | None = None

    def _term(self) -> int | None:
        return self._leadership.term() if self._leadership else 0

    def _may_write(self) -> bool:
        return not self._options.dry_run and self._term() is not None

    def unhealthy(self) -> str | None:
        began = self._cycle_began
        most = self._settings.controller.stuck_after / SECOND
        if began is not None and (seconds := self._clock() - began) > most:
            return f"a cycle has been running for {seconds:.0f} s"
        return None

    def unready(self) -> str | None:
        if self._metrics.snapshot is None:
            return "nothing has been observed yet"
        period = self._options.interval + self._usual_seconds
        if (age := self._metrics.age()) > max(_STALE_INTERVALS * period, _LEAST_STALE_SECONDS):
            return f"the last good observation is {age:.0f} s old"
        return None

    def stop(self) -> None:
        self._stopping.set()

    def run(self, adapter: Adapter) -> None:
        """Returns after `stop`. Changes under way are left for the next leader to finish."""
        probes = {"/healthz": self.unhealthy, "/readyz": self.unready}
        with ExitStack() as stack:
            loop = self._assemble(adapter, stack)
            port = stack.enter_context(
                serving(self._options.listen, self._metrics.registry, probes)
            )
            log.info("listening on %s:%d", self._options.listen[0], port)
            if self._leadership:
                self._leadership.start()
            # Cycles have their own thread, so one that hangs cannot keep the process from stopping.
            cycles = threading.Thread(target=self._cycles, args=(loop,), name="loop", daemon=True)
            cycles.start()
            while not self._stopping.is_set() and cycles.is_alive():
                cycles.join(0.2)
            self._wind_down(cycles)
        if self._fatal:
            raise self._fatal
        log.info("stopped")

    def _wind_down(self, cycles: threading.Thread) -> None:
        """Gives jobs a moment to finish, then stops them. The lead is handed over if all have."""
        self._wake()
        cycles.join(_STOP_SECONDS / 5)
        self._jobs.await_all(_STOP_SECONDS / 5)
        self._jobs.interrupt_all()
        quiet = self._jobs.await_all(_STOP_SECONDS / 2) and not cycles.is_alive()
        if self._leadership:
            self._leadership.stop(hand_over=quiet)

    def _assemble(self, adapter: Adapter, stack: ExitStack) -> Loop:
        options = self._options
        settings = self._settings
        watched = None
        if isinstance(adapter, Watchable):
            watched = adapter.watched(self._wake, self._jobs.check)
            adapter = watched
            stack.callback(watched.close)
        elif isinstance(adapter, Guardable):
            adapter.guard(self._jobs.check)
        if settings.controller.request_nodes and not hasattr(adapter, "request_nodes"):
            raise InputError("controller.requestNodes needs --kubernetes")
        source = stack.enter_context(closing(self._source(adapter, watched)))
        if not options.dry_run and (election := self._election(source, watched)):
            duration = settings.controller.lease_duration / SECOND
            failed = self._metrics.platform_errors.labels("elect").inc
            self._leadership = Leadership(election, duration, self._clock, self._wake, failed)
        seen = overlaid(adapter, options.overlay)
        context = Context(
            seen, source, settings, self._jobs, self._metrics, self._clock, options.dry_run
        )
        return Loop(context, self._term, watched.refresh) if watched else Loop(context, self._term)

    def _source(self, adapter: Adapter, watched: Watched | None) -> ChainSource:
        if path := self._options.chains:
            folder = Folder(path, adapter.namespace, self._settings.controller, self._clock)
            folder.watch(self._wake)
            return folder
        if watched is None:
            raise InputError("this source has no custom resources; name a folder with --chains")
        if self._settings.controller.name:
            raise InputError("controller.name goes with --chains")
        return watched.resources(self._options.namespace)

    def _election(self, source: ChainSource, watched: Watched | None) -> Election | None:
        name = source.name
        if self._options.namespace and not self._options.chains:
            name += f"/{self._options.namespace}"
        if self._settings.controller.coordination:
            elect = entry_points(group="chainfit.elections")["tooz"].load()
            election: Election = elect(name, self._settings.controller)
            return election
        return watched.election(name) if watched else None

    def _cycles(self, loop: Loop) -> None:
        while not self._stopping.is_set():
            began = self._clock()
            self._cycle_began = began
            try:
                more_at = loop.cycle()
            except Exception as error:
                self._cycle_began = None
                if isinstance(error, InputError) and self._metrics.snapshot is None:
                    self._fatal = error
                    return
                self._pause_after(error)
                continue
            self._cycle_began = None
            self._usual_seconds = self._clock() - began
            self._metrics.loop_seconds.observe(self._usual_seconds)
            if self._failures:
                log.info("observing again")
            self._failures = 0
            self._last_failure = ""
            # A busy cluster wakes the loop all the time; that may take a fifth of a core.
            most = min(self._options.interval, max(more_at - self._clock(), 0))
            self._wake.wait(most, gather=max(0.1, 4 * self._usual_seconds))

    def _pause_after(self, error: Exception) -> None:
        wish = error.retry_after if isinstance(error, PlatformError) else None
        self._metrics.platform_errors.labels("observe").inc()
        self._failures += 1
        trace = None if isinstance(error, ChainfitError) else error
        if (failure := repr(trace) if trace else str(error)) != self._last_failure:
            self._last_failure = failure
            log.error("nothing is decided for now: %s", failure, exc_info=trace)
        pause = backoff(self._failures, wish, longest=self._options.interval)
        # A change in the cluster may end the pause early, unless the platform has asked for it.
        self._stopping.wait(pause if wish else min(pause, 0.5))
        if not wish:
            self._wake.wait(max(pause - 0.5, 0), gather=0)


def run(adapter: Adapter, settings: Settings, options: Options) -> None:
    """Until SIGTERM or SIGINT."""
    disable_created_metrics()  # type: ignore[no-untyped-call]
    # Otherwise every full garbage collection would go through all the imported modules.
    gc.freeze()
    service = Service(settings, options)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    service.run(adapter)
