"""Keeping the trait of each trait-pinned server on its host, and nowhere else."""

from collections.abc import Mapping
from contextlib import suppress

from chainfit_adapters.openstack.changing.host_marks import set_trait
from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.pins import pin_prefix, pinned_servers
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.observing.hosts import Hosts
from chainfit_adapters.transfer import ApiError


class Pins:
    def __init__(self, api: Api, hosts: Hosts) -> None:
        self._api = api
        self._hosts = hosts

    def add(self, trait: str, host: str) -> None:
        """For a migration: the server's present host keeps the trait until `tidy`."""
        set_trait(self._api, self._hosts.root_providers([host])[host], trait, True)

    def place(self, hosts: Mapping[str, str]) -> None:
        """Puts each of these traits on the given host, and takes it off all others."""
        providers = self._hosts.root_providers(hosts.values()) if hosts else {}
        for trait, host in hosts.items():
            set_trait(self._api, providers[host], trait, True)
            self._remove(trait, but_from=providers[host])

    def tidy(self, owner: Owner, running: Deployed | None) -> None:
        """Leaves only the traits of the stack's servers, each where its server is."""
        prefix = pin_prefix(self._api.project, owner)
        existing = self._api.get("placement", "/traits", name=f"startswith:{prefix}")["traits"]
        if not existing or (running and running.stack.busy):
            return
        wanted = pinned_servers(running) if running else {}
        for trait in set(existing) - wanted.keys():
            self._remove(trait)
            with suppress(ApiError):  # A trait that no host has does no harm.
                self._api.send("placement", "DELETE", f"/traits/{trait}")
        self.place({t: s.host for t, s in wanted.items() if s and s.host and not s.migrating})

    def _remove(self, trait: str, but_from: str = "") -> None:
        found = self._api.get("placement", "/resource_providers", required=trait)
        for provider in found["resource_providers"]:
            if provider["uuid"] != but_from:
                set_trait(self._api, provider["uuid"], trait, False)
