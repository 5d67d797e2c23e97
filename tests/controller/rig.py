"""The loop on the mock, with a clock that tests move and jobs that they can hold back."""

from collections import Counter

from chainfit import ChainKey, Source, connect
from chainfit.controller.context import Context
from chainfit.controller.folder import Folder
from chainfit.controller.jobs import Jobs
from chainfit.controller.loop import Loop
from chainfit.controller.metrics import Metrics
from chainfit.controller.reporting import report_of
from tests.builders import chain_document, function, inventory_document, settings
from tests.controller.process import write

WRITES = ("apply", "delete", "migrate", "release_host", "restore_host")


def small(name, cpu=1, **spec):
    return chain_document(name, function("a", cpu), **spec)


class Recording:
    """An adapter that notes its writes, and fails those for which `faults` has an error."""

    def __init__(self, adapter):
        self._adapter, self.writes, self.faults = adapter, [], {}

    def __getattr__(self, method):
        original = getattr(self._adapter, method)

        def recorded(subject, *rest):
            key = subject.chain if method == "migrate" else getattr(subject, "key", subject)
            self.writes.append(entry := (method, getattr(key, "name", key)))
            if entry in self.faults:
                raise self.faults[entry]
            return original(subject, *rest)

        return recorded if method in WRITES else original


class Counters:
    """Gives a rig's adapter the counters of a steering, which see `rates` in bits a second."""

    def __init__(self, rig):
        self._rig = rig
        self._rates = {}
        self.restart()
        self.others = {}
        """The counters of further nodes."""
        self.error = None
        rig.adapter.count_traffic = self._count

    def restart(self):
        self._bytes = Counter()
        self._since = self._rig.now

    def set_rates(self, **rates):
        self._catch_up()
        self._rates = rates

    def _catch_up(self):
        for name, bps in self._rates.items():
            self._bytes[name] += int(bps * (self._rig.now - self._since) / 8)
        self._since = self._rig.now

    def _count(self):
        if self.error:
            raise self.error
        self._catch_up()
        return {ChainKey("", name): {"node": n, **self.others} for name, n in self._bytes.items()}


class Rig:
    def __init__(self, root, *hosts, dry_run=False, **fields):
        self.inventory, self.folder = root / "cluster.json", root / "chains"
        self.folder.mkdir(exist_ok=True)
        self.set_hosts(*hosts)
        self.settings, self.dry_run = settings(**fields), dry_run
        source = Source("mock", inventories=(self.inventory,))
        self.adapter = Recording(connect(source, self.settings))
        self.now, self.term, self.holding = 0.0, 0, False
        self.restart()

    def restart(self):
        def clock():
            return self.now

        self.held = []
        source = Folder(self.folder, "", self.settings.controller, clock)
        jobs = Jobs(lambda: self.term is not None and not self.dry_run, lambda: None, self._spawn)
        self.metrics = Metrics(self.settings, clock)
        self.context = Context(
            self.adapter, source, self.settings, jobs, self.metrics, clock, self.dry_run
        )
        self.loop = Loop(self.context, lambda: self.term)

    def _spawn(self, work):
        self.held.append(work) if self.holding else work()

    def let_go(self):
        self.holding = False
        while self.held:
            self.held.pop(0)()

    def set_hosts(self, *hosts, **spec):
        self.inventory.unlink(missing_ok=True)
        write(self.inventory, inventory_document(*hosts, **spec))

    def declare(self, *documents, file=None):
        name = file or f"{documents[0]['metadata']['name']}.yaml"
        return write(self.folder / name, *documents)

    def run(self, cycles=20, step=1):
        """`step` is the seconds from one cycle to the next."""
        for _ in range(cycles):
            self.loop.cycle()
            self.now += step

    def running(self):
        return {p.key.name: p for p in self.adapter.observe().chains}

    def hosts(self):
        return {name: [i.host for i in p.instances] for name, p in self.running().items()}

    def states(self):
        return {key.name: report_of(chain).state for key, chain in self.context.chains.items()}

    def message(self, name):
        return report_of(self.context.chains["", name]).message

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"chainfit_{name}", labels)
