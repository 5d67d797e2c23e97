"""The adapter: Placement and Nova say what there is, Heat deploys, Nova migrates."""

from collections.abc import Callable

from chainfit.adapter import Progress, Source, silent
from chainfit.errors import StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit_adapters.load import with_measured_load
from chainfit_adapters.openstack.api import Api, open_connection
from chainfit_adapters.openstack.deploy import Deployer
from chainfit_adapters.openstack.facts import read_cloud
from chainfit_adapters.openstack.observe import snapshot_of
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.stacks import stacks_of
from chainfit_adapters.openstack.stored import Owner


def connect(source: Source, settings: Settings) -> "OpenStackAdapter":
    return OpenStackAdapter(Api(open_connection(source.cloud)), settings, source.namespace or "")


class OpenStackAdapter:
    def __init__(self, api: Api, settings: Settings, namespace: str = "") -> None:
        self.namespace = namespace
        self._api, self._settings = api, settings
        self._deployer = Deployer(api, settings.openstack)
        self._seen_on: dict[str, str] = {}

    def observe(self) -> Snapshot:
        parts = self._deployer
        stacks = parts.stacks.read()
        deployed = parts.servers.observed(stacks)
        # Allocations come last: a server made meanwhile then counts as another's, not as nothing.
        nodes = parts.hosts.read()
        cloud = read_cloud(self._api, nodes.steps, deployed)
        port_chains = parts.steering.port_chains() if cloud.has_sfc and deployed else {}
        platform = OpenStackPlatform(settings=self._settings.openstack, cloud=cloud)
        self._seen_on = {
            server.id: running.host(name)
            for running in deployed.values()
            for name, server in running.servers.items()
        }
        snapshot = snapshot_of(nodes, stacks, port_chains, platform)
        return with_measured_load(snapshot, self._settings.load)

    def apply(self, placement: Placement, progress: Progress = silent) -> None:
        self._deployer.apply(placement, self._seen_on, progress)

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        return self._deployer.delete(key, progress)

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
        parts, owner = self._deployer, Owner.moved_by(migration)
        with parts.locks.of(owner):
            running = parts.servers.of_stacks(stacks_of(owner, parts.stacks.read())).get(owner)
            server = running.servers.get(migration.instance) if running else None
            if not running or not server:
                raise StalePlanError(f"{migration.instance} has no server any more")
            if running.stack.busy:
                raise StalePlanError(f"the stack {running.stack.name} is {running.stack.status}")
            parts.servers.migrate(server.id, migration, progress)

    def release_host(self, host: str, cordon: bool) -> None:
        self._deployer.hosts.release(host, cordon)

    def restore_host(self, host: str) -> None:
        self._deployer.hosts.restore(host)

    def set_maintenance(self, host: str, closed: bool) -> None:
        self._deployer.hosts.set_maintenance(host, closed)

    def guard(self, check: Callable[[bool], None]) -> None:
        self._api.check = check

    def close(self) -> None:
        self._api.close()
