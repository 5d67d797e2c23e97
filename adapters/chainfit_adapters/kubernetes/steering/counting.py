"""Reads from the agents how much traffic has entered each transparent chain, for `autoscale`."""

from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus

import urllib3
from prometheus_client.parser import text_string_to_metric_families

from chainfit.model.chain import ChainKey
from chainfit_adapters.kubernetes.client.api import POD, Api
from chainfit_adapters.kubernetes.objects import Object

AGENT = "chainfit-agent"
INGRESS_BYTES = "chainfit_chain_ingress_bytes"

_SCRAPERS = 16
_SCRAPE_SECONDS = 5


class AgentCounters:
    def __init__(self, api: Api, namespace: str) -> None:
        """Only pods in the agents' own namespace are believed."""
        self._api = api
        self._namespace = namespace
        self._chains_on: dict[str, set[ChainKey]] = {}
        """As of each node's last answer."""

    def count(self) -> dict[ChainKey, dict[str, float]]:
        """Leaves out the chains of a node whose agent does not answer, or is being replaced."""
        selector = f"app.kubernetes.io/name={AGENT}"
        agents = list(self._api.items(POD, self._namespace, labelSelector=selector))
        with ThreadPoolExecutor(_SCRAPERS) as scrapers:
            answers = list(scrapers.map(_scrape, agents))
        counts: dict[ChainKey, dict[str, float]] = {}
        chains_on = {}
        unknown: set[ChainKey] = set()
        for agent, answer in zip(agents, answers, strict=True):
            node = agent["spec"].get("nodeName", "")
            if answer is None:
                chains_on[node] = self._chains_on.get(node, set())
                unknown |= chains_on[node]
                continue
            chains_on[node] = set(answer)
            for key, total in answer.items():
                counts.setdefault(key, {})[node] = total
        # A node without an agent may have left the cluster, so it is waited for only once.
        for node in self._chains_on.keys() - chains_on.keys():
            unknown |= self._chains_on[node]
        self._chains_on = chains_on
        return {key: by_node for key, by_node in counts.items() if key not in unknown}


def _scrape(agent: Object) -> dict[ChainKey, float] | None:
    try:
        address = agent["status"]["podIP"]
        port = agent["spec"]["containers"][0]["ports"][0]["containerPort"]
        with urllib3.HTTPConnectionPool(address, port, _SCRAPE_SECONDS, retries=False) as pool:
            # An agent that has not read the cluster yet reports no chains.
            if pool.request("GET", "/readyz").status != HTTPStatus.OK:
                return None
            response = pool.request("GET", "/metrics")
        return {
            ChainKey(sample.labels["namespace"], sample.labels["chain"]): sample.value
            for family in text_string_to_metric_families(response.data.decode())
            if family.name == INGRESS_BYTES
            for sample in family.samples
        }
    except (LookupError, ValueError, urllib3.exceptions.HTTPError):
        return None
