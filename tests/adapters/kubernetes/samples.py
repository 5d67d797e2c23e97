"""Chains and raw Kubernetes objects for the adapter's tests, with and without a lab."""

from copy import deepcopy

from chainfit.files.loading import parse_chain
from chainfit.model.settings import Settings
from chainfit.planner import plan
from chainfit_adapters.kubernetes.observing.snapshot import snapshot_from_objects
from chainfit_adapters.kubernetes.render import KubernetesRenderer
from chainfit_adapters.kubernetes.rendering.deployment import pin_of

HELPER = {"image": "example.com/helper:1", "cpu": "100m"}


def function(name, cpu="500m", **fields):
    return {"name": name, "image": f"example.com/{name}:1", "cpu": cpu, **fields}


def chain(*functions, name="web", namespace="edge", **spec):
    return parse_chain(
        {
            "apiVersion": "chainfit.io/v1alpha1",
            "kind": "ServiceChain",
            "metadata": {"name": name, "namespace": namespace},
            "spec": {"bandwidth": "100Mbps", "functions": list(functions), **spec},
        }
    )


def parallel_pair():
    """With a merger and a maxDelay of 15ms, these two can only run side by side."""
    return function("ids", delay="10ms", parallelWith=["tap"]), function("tap", delay="10ms")


def node(
    name, cpu=8, labels=None, spec=None, ready="True", since="2020-01-01T00:00:00Z", **offered
):
    return {
        "kind": "Node",
        "metadata": {"name": name, "labels": labels or {}},
        "spec": spec or {},
        "status": {
            "allocatable": {"cpu": cpu, "memory": "64Gi", "pods": "110", **offered},
            "conditions": [{"type": "Ready", "status": ready, "lastTransitionTime": since}],
        },
    }


def container(name="main", **requests):
    return {"name": name, "image": "example.com/other:1", "resources": {"requests": requests}}


def pod(name, on, metadata=None, status=None, **requests):
    return {
        "kind": "Pod",
        "metadata": {"name": name, "namespace": "other", **(metadata or {})},
        "spec": {"nodeName": on, "containers": [container(**requests)]},
        "status": status or {"phase": "Running"},
    }


def pod_of(deployment, suffix="pod", ready=True):
    template = deepcopy(deployment["spec"]["template"])
    metadata = deployment["metadata"]
    template["metadata"] |= {
        "name": f"{metadata['name']}-{suffix}",
        "namespace": metadata["namespace"],
    }
    template["spec"]["nodeName"] = pin_of(deployment)
    conditions = [{"type": "Ready", "status": str(ready)}]
    return {"kind": "Pod", **template, "status": {"phase": "Running", "conditions": conditions}}


def observed(objects, **options):
    return snapshot_from_objects(objects, Settings(), **options)


def rendered(a_plan):
    manifests = KubernetesRenderer(Settings()).render(a_plan)
    return [document for manifest in manifests for document in manifest.documents]


def named(objects, kind):
    return {item["metadata"]["name"]: item for item in objects if item["kind"] == kind}


def deployed(*chains, onto=None):
    """The objects of a cluster in which the chains run."""
    nodes = onto or [node("n1"), node("n2")]
    a_plan = plan(observed(nodes), chains)
    assert not a_plan.rejected, a_plan.rejected
    made = rendered(a_plan)
    return [*nodes, *made, *map(pod_of, named(made, "Deployment").values())]


def variables(deployment):
    main = deployment["spec"]["template"]["spec"]["containers"][0]
    return {entry["name"]: entry.get("value", "") for entry in main["env"]}
