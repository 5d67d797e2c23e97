"""Starting and deleting servers without Heat."""

from chainfit.adapter import Progress
from chainfit.errors import PlatformError
from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.client.waiting import wait_for
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.observing.servers import Servers

_WAKE = {"SHUTOFF": "os-start", "PAUSED": "unpause", "SUSPENDED": "resume"}


def ensure_active(api: Api, servers: Servers, running: Deployed, progress: Progress) -> None:
    for name in running.record.servers:
        if not running.runs(name):
            raise PlatformError(f"the server {name} was lost; apply the chain again")
        server = running.servers[name]
        if server.status in ("ACTIVE", "MIGRATING"):
            continue
        found = servers.idle(server.id, name)
        if found and found.status in _WAKE:
            progress(f"starting {name}, which is {found.status}")
            api.send("compute", "POST", f"/servers/{server.id}/action", {_WAKE[found.status]: None})
            found = servers.idle(server.id, name)
        if not found or found.status != "ACTIVE":
            raise PlatformError(f"the server {name} is {found.status if found else 'gone'}")


def delete_server(api: Api, servers: Servers, server_id: str, name: str, timeout: float) -> None:
    """Waits until its host has the room again. Its ports stay, since they are the stack's."""
    if servers.one(server_id):
        # Unlike a plain deletion, this frees the room even where Nova keeps deleted servers.
        api.send("compute", "POST", f"/servers/{server_id}/action", {"forceDelete": None})

    def is_gone() -> bool | None:
        held = api.get("placement", f"/allocations/{server_id}")["allocations"]
        return None if held or servers.one(server_id) else True

    wait_for(is_gone, f"the deletion of {name}", timeout)
