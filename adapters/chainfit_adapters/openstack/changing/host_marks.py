"""Closing, releasing and restoring hosts, and the traits that chainfit puts on them."""

import time

from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.model.service import RELEASED_REASON, RELEASED_TRAIT, Service
from chainfit_adapters.openstack.observing.hosts import Hosts
from chainfit_adapters.transfer import ApiError

_TRAIT_ATTEMPTS = 8


def set_trait(api: Api, provider: str, trait: str, present: bool) -> None:
    path = f"/resource_providers/{provider}/traits"
    for attempt in range(1, _TRAIT_ATTEMPTS + 1):
        current = api.get("placement", path)
        if (trait in current["traits"]) == present:
            return
        if present:
            api.send("placement", "PUT", f"/traits/{trait}")
        traits = sorted(set(current["traits"]) ^ {trait})
        try:
            api.send("placement", "PUT", path, current | {"traits": traits})
            return
        except ApiError as error:  # A 409 means that another writer came between.
            if error.status != 409 or attempt == _TRAIT_ATTEMPTS:
                raise


class HostMarks:
    """A service that an operator has disabled keeps their reason, and is never enabled."""

    def __init__(self, api: Api, hosts: Hosts) -> None:
        self._api = api
        self._hosts = hosts

    def release(self, host: str, cordon: bool) -> None:
        service, provider = self._locate(host)
        if service.enabled and cordon:
            self._disable(service, RELEASED_REASON)
        elif service.enabled:
            set_trait(self._api, provider, RELEASED_TRAIT, True)

    def restore(self, host: str) -> None:
        service, provider = self._locate(host)
        set_trait(self._api, provider, RELEASED_TRAIT, False)
        if service.released:
            self._enable(service)

    def set_maintenance(self, host: str, closed: bool) -> None:
        service, provider = self._locate(host)
        if closed:
            if service.enabled or service.released:
                self._disable(service, service.reason_for_draining(time.time()))
            set_trait(self._api, provider, RELEASED_TRAIT, False)
        elif service.drained:
            self._enable(service)

    def _locate(self, host: str) -> tuple[Service, str]:
        return self._hosts.service_of(host), self._hosts.root_providers([host])[host]

    def _disable(self, service: Service, reason: str) -> None:
        change = {"status": "disabled", "disabled_reason": reason}
        self._api.send("compute", "PUT", f"/os-services/{service.id}", change)

    def _enable(self, service: Service) -> None:
        self._api.send("compute", "PUT", f"/os-services/{service.id}", {"status": "enabled"})
