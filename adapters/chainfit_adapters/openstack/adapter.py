"""The adapter: Placement and Nova say what there is, Heat deploys, Nova migrates."""

from collections.abc import Callable

from chainfit.adapter import Progress, Source, silent
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.quantity import SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit_adapters.load import with_measured_load
from chainfit_adapters.openstack.changing.chains import Deployer
from chainfit_adapters.openstack.changing.heat import Heat
from chainfit_adapters.openstack.changing.host_marks import HostMarks
from chainfit_adapters.openstack.changing.locks import Locks
from chainfit_adapters.openstack.changing.migration import Migrator
from chainfit_adapters.openstack.changing.pins import Pins
from chainfit_adapters.openstack.changing.stacks import StackWriter
from chainfit_adapters.openstack.changing.sweeping import Sweeper
from chainfit_adapters.openstack.client.api import Api, open_connection
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.observing.catalog import read_cloud
from chainfit_adapters.openstack.observing.hosts import Hosts
from chainfit_adapters.openstack.observing.servers import Servers
from chainfit_adapters.openstack.observing.snapshot import snapshot_of
from chainfit_adapters.openstack.observing.stacks import Stacks
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.steering.port_chains import PortChains
from chainfit_adapters.openstack.steering.state import SteeringState


def connect(source: Source, settings: Settings) -> "OpenStackAdapter":
    return OpenStackAdapter(Api(open_connection(source.cloud)), settings, source.namespace or "")


class OpenStackAdapter:
    def __init__(self, api: Api, settings: Settings, namespace: str = "") -> None:
        self.namespace = namespace
        self._api = api
        self._settings = settings
        self._seen_on: dict[str, str] = {}
        timeout = settings.openstack.ready_timeout / SECOND
        self._hosts = Hosts(api, settings.openstack)
        self._stacks = Stacks(api)
        self._servers = Servers(api, timeout)
        self._port_chains = PortChains(api)
        self._locks = Locks()
        heat = Heat(api, self._stacks, timeout)
        pins = Pins(api, self._hosts)
        writer = StackWriter(self._stacks, self._servers, heat, self._port_chains, pins)
        sweeper = Sweeper(self._stacks, heat, writer, self._port_chains, self._locks)
        self._marks = HostMarks(api, self._hosts)
        self._migrator = Migrator(api, self._servers, writer, timeout)
        self._deployer = Deployer(
            api, settings.openstack, self._hosts, self._servers, writer, sweeper, self._locks
        )

    def observe(self) -> Snapshot:
        stacks = self._stacks.read()
        deployed = self._servers.observed(stacks)
        # Allocations come last: a server made meanwhile then counts as another's, not as nothing.
        nodes = self._hosts.read()
        cloud = read_cloud(self._api, nodes, deployed)
        steering = self._port_chains.read() if cloud.has_sfc and deployed else SteeringState()
        platform = OpenStackPlatform(settings=self._settings.openstack, cloud=cloud)
        self._seen_on = {
            server.id: running.host(name)
            for running in deployed.values()
            for name, server in running.servers.items()
        }
        snapshot = snapshot_of(nodes, stacks, steering, platform)
        return with_measured_load(snapshot, self._settings.load)

    def apply(self, placement: Placement, progress: Progress = silent) -> None:
        self._deployer.apply(placement, self._seen_on, progress)

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        return self._deployer.delete(key, progress)

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
        with self._locks.of(Owner.moved_by(migration)):
            self._migrator.migrate(migration, progress)

    def release_host(self, host: str, cordon: bool) -> None:
        self._marks.release(host, cordon)

    def restore_host(self, host: str) -> None:
        self._marks.restore(host)

    def set_maintenance(self, host: str, closed: bool) -> None:
        self._marks.set_maintenance(host, closed)

    def guard(self, check: Callable[[bool], None]) -> None:
        self._api.check = check

    def close(self) -> None:
        self._api.close()
