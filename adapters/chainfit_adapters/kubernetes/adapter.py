"""The entry point of the adapter for a live Kubernetes cluster."""

from chainfit.adapter import Source
from chainfit.interfaces import Check, Wake, Watched
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.controller.watched import WatchedAdapter
from chainfit_adapters.kubernetes.operations import ClusterOperations


class KubernetesAdapter(ClusterOperations):
    """Lists the cluster for each observation. A controller asks it for one that watches."""

    def watched(self, wake: Wake, check: Check) -> Watched:
        return WatchedAdapter(self.api.connection, self.namespace, self._settings, wake, check)


def connect(source: Source, settings: Settings) -> KubernetesAdapter:
    connection = Connection(source.kubeconfig, source.context)
    return KubernetesAdapter(connection, source.namespace or connection.namespace, settings)
