"""Seeded clusters and chains with everything that makes a scheduler or admission refuse a pod."""

from chainfit_adapters.kubernetes.client.api import NODE, POD, Kind
from tests.adapters.kubernetes.samples import function
from tests.labs.kubernetes.cluster import RACK
from tests.labs.kubernetes.steps import chain
from tests.labs.waiting import eventually

LIMIT_RANGE = Kind("LimitRange", "v1", "limitranges")
CLAIM = Kind("PersistentVolumeClaim", "v1", "persistentvolumeclaims")
VOLUME = Kind("PersistentVolume", "v1", "persistentvolumes")
STORAGE_CLASS = Kind("StorageClass", "storage.k8s.io/v1", "storageclasses")
RUNTIME_CLASS = Kind("RuntimeClass", "node.k8s.io/v1", "runtimeclasses")
PRIORITY_CLASS = Kind("PriorityClass", "scheduling.k8s.io/v1", "priorityclasses")

ZONES = ("a", "b", "c")
TIERS = ("red", "green")
PORTS = (4500, 4501)
CLAIMS = ("by-affinity", "by-label", "local")
LIMITS = (
    {"max": {"cpu": "1500m"}},
    {"default": {"cpu": "1", "memory": "1Gi"}, "defaultRequest": {"cpu": "300m", "memory": "1Gi"}},
    {"min": {"cpu": "400m"}, "default": {"cpu": "3"}, "maxLimitRequestRatio": {"cpu": "4"}},
)


class RandomCluster:
    """Objects outside any namespace are named after the test's namespace, which is new."""

    def __init__(self, cluster, random):
        self._cluster = cluster
        self._random = random
        self._own = cluster.namespace
        self._nodes = [f"n{number}" for number in range(6)]
        for number, name in enumerate(self._nodes):
            self._add_node(name, ZONES[number % len(ZONES)])
        self._add_classes()
        self._add_volumes()
        for number in range(8):
            self._add_pod(f"other-{number}")
        if self._chance(0.7):
            limits = [{"type": "Container", **random.choice(LIMITS)}]
            cluster.create(LIMIT_RANGE, {"metadata": {"name": "sizes"}, "spec": {"limits": limits}})

    def _chance(self, probability):
        return self._random.random() < probability

    def _create_unnamespaced(self, kind, name=None, labels=None, **body):
        metadata = {"name": name or self._own, "labels": labels}
        self._cluster.create(kind, {"metadata": metadata, **body}, namespace="")

    def _add_node(self, name, zone):
        effect = self._random.choice(["NoSchedule", "NoExecute", "PreferNoSchedule"])
        self._cluster.add_node(
            name,
            cpu=self._random.choice([3, 4, 6]),
            memory="6Gi",
            rack=zone,
            labels={"sandboxed": "true"} if self._chance(0.5) else {},
            taints=[{"key": "reserved", "effect": effect}] if self._chance(0.25) else [],
        )

    def _add_classes(self):
        self._create_unnamespaced(PRIORITY_CLASS, value=-10)
        self._create_unnamespaced(
            RUNTIME_CLASS,
            handler="sandbox",
            overhead={"podFixed": {"cpu": "450m", "memory": "512Mi"}},
            scheduling={"nodeSelector": {"sandboxed": "true"}},
        )
        self._create_unnamespaced(
            STORAGE_CLASS,
            provisioner="kubernetes.io/no-provisioner",
            volumeBindingMode="WaitForFirstConsumer",
        )

    def _add_volumes(self):
        def reachable(key, value):
            term = {"matchExpressions": [{"key": key, "operator": "In", "values": [value]}]}
            return {"nodeAffinity": {"required": {"nodeSelectorTerms": [term]}}}

        node = self._cluster.api.get(NODE, "", self._random.choice(self._nodes))
        hostname = "kubernetes.io/hostname"
        for name, labels, where in (
            ("by-affinity", None, reachable(RACK, self._random.choice(ZONES))),
            ("by-label", {RACK: self._random.choice(ZONES)}, {}),
            ("local", None, reachable(hostname, node["metadata"]["labels"][hostname])),
        ):
            volume = f"{self._own}-{name}"
            storage_class = self._own if name == "local" else ""
            common = {"accessModes": ["ReadWriteMany"], "storageClassName": storage_class}
            spec = {**common, **where, "capacity": {"storage": "1Gi"}, "hostPath": {"path": "/x"}}
            self._create_unnamespaced(VOLUME, volume, labels, spec=spec)
            wanted = {**common, "resources": {"requests": {"storage": "1Gi"}}}
            if name != "local":
                wanted["volumeName"] = volume
            self._cluster.create(CLAIM, {"metadata": {"name": name}, "spec": wanted})

        def settled():
            volumes = self._cluster.api.items(VOLUME)
            claims = self._cluster.api.items(CLAIM, self._own)
            return all(volume["status"]["phase"] != "Pending" for volume in volumes) and (
                sum(claim["status"]["phase"] == "Bound" for claim in claims) == 2
            )

        eventually(settled)

    def _add_pod(self, name):
        requests = {"cpu": f"{self._random.randrange(200, 1000, 100)}m"}
        container = {"name": "main", "image": "other", "resources": {"requests": requests}}
        spec = {
            "nodeName": self._random.choice(self._nodes),
            "containers": [container],
            "tolerations": [{"operator": "Exists"}],
        }
        if self._chance(0.3):
            port = self._random.choice(PORTS)
            container["ports"] = [{"containerPort": port, "hostPort": port}]
        if self._chance(0.3):
            term = {
                "labelSelector": {"matchLabels": {"tier": self._random.choice(TIERS)}},
                "topologyKey": self._random.choice([RACK, "kubernetes.io/hostname"]),
            }
            required = {"requiredDuringSchedulingIgnoredDuringExecution": [term]}
            spec["affinity"] = {"podAntiAffinity": required}
        elif self._chance(0.2):
            spec["priorityClassName"] = self._own
        self._cluster.create(POD, {"metadata": {"name": name}, "spec": spec})

    def chains(self, count):
        """One function each, so that a function which fits nowhere costs the test no others."""
        return [chain(self._cluster, self._function(), name=f"c{n}") for n in range(count)]

    def _function(self):
        pod = {}
        labels = {"tier": self._random.choice(TIERS)} if self._chance(0.6) else {}
        options = {"podTemplate": {"metadata": {"labels": labels}, "spec": pod}}
        if self._chance(0.4):
            source = {"claimName": self._random.choice(CLAIMS)}
            pod["volumes"] = [{"name": "data", "persistentVolumeClaim": source}]
        if self._chance(0.3):
            pod["runtimeClassName"] = self._own
        if self._chance(0.3):
            group = self._random.choice(["containers", "initContainers"])
            pod[group] = [{"name": "helper", "image": "helper"}]
        if self._chance(0.3):
            port = self._random.choice(PORTS)
            options["ports"] = [{"containerPort": port, "hostPort": port}]
        if self._chance(0.3):
            options["tolerations"] = [{"key": "reserved", "operator": "Exists"}]
        if self._chance(0.3):
            options["limits"] = {"cpu": self._random.choice(["1", "1500m"])}
        fields = {"kubernetes": options, "maxInstances": self._random.choice([1, 3])}
        if self._chance(0.5):
            fields["perInstance"] = {"memory": "768Mi"}
        if self._chance(0.2):
            fields["hostSelector"] = {RACK: self._random.sample(ZONES, 2)}
        return function("f", f"{self._random.randrange(200, 2600, 100)}m", **fields)
