"""Leader election on a Lease.

A lease has run out when it has stayed the same for its duration by this process's own clock, so
the clocks of the replicas need not agree.
"""

import math
import socket
import time
import uuid
from datetime import UTC, datetime
from http import HTTPStatus

from chainfit.model.controller import ControllerSettings
from chainfit.model.names import digest
from chainfit.model.quantity import SECOND
from chainfit_adapters.kubernetes.client.api import Api, Kind
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.controller.custom_resources import SOURCE
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.transfer import ApiError

LEASE = Kind("Lease", "coordination.k8s.io/v1", "leases")
HOME = "chainfit-system"
"""Tried first, so that a controller started by hand meets the one that is deployed."""

_NOT_HERE = (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN)


class LeaseElection:
    def __init__(
        self, connection: Connection, namespace: str, source: str, settings: ControllerSettings
    ) -> None:
        self._seconds = math.ceil(settings.lease_duration / SECOND)
        self._api = Api(connection, self._seconds / 4)
        self._namespaces = list(dict.fromkeys((HOME, namespace)))
        self._name = "chainfit" if source == SOURCE else f"chainfit-{digest(source)}"
        self._identity = f"{socket.gethostname()}_{uuid.uuid4().hex[:8]}"
        self._seen: object = None
        self._free_at = 0.0

    def campaign(self) -> bool:
        lease = self._read()
        spec = lease.get("spec", {}) if lease else {}
        holder = spec.get("holderIdentity")
        if lease and spec != self._seen:  # one that was deleted still binds until it runs out
            taken = holder and holder != self._identity
            seconds = spec.get("leaseDurationSeconds") or self._seconds
            self._seen, self._free_at = spec, time.monotonic() + seconds if taken else 0
        if time.monotonic() < self._free_at:
            return False
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        ours = {**spec, "renewTime": now, "leaseDurationSeconds": self._seconds}
        if holder != self._identity:
            turns = spec.get("leaseTransitions", -1) + 1
            ours |= {
                "holderIdentity": self._identity,
                "acquireTime": now,
                "leaseTransitions": turns,
            }
        try:
            self._update(lease, ours) if lease else self._create(ours)
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT:
                raise
            return False
        return True

    def resign(self) -> None:
        lease = self._read()
        if lease and lease["spec"].get("holderIdentity") == self._identity:
            self._update(lease, {**lease["spec"], "holderIdentity": ""})

    def _read(self) -> Object | None:
        for namespace in self._namespaces:
            try:
                return self._api.call("GET", LEASE.path(namespace, self._name))
            except ApiError as error:
                if error.status not in _NOT_HERE:
                    raise
        return None

    def _update(self, lease: Object, spec: Object) -> None:
        path = LEASE.path(lease["metadata"]["namespace"], self._name)
        self._api.call("PUT", path, body={**lease, "spec": spec})

    def _create(self, spec: Object) -> None:
        body = {"apiVersion": LEASE.api_version, "kind": LEASE.name, "spec": spec}
        for namespace in self._namespaces:
            try:
                metadata = {"name": self._name}
                self._api.call("POST", LEASE.path(namespace), body={**body, "metadata": metadata})
                return
            except ApiError as error:
                if error.status not in _NOT_HERE or namespace == self._namespaces[-1]:
                    raise
