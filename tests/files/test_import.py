"""`chainfit import`."""

import json

import pytest
import yaml

from chainfit import InputError, load_chains, plan
from chainfit.files.importing.chain import import_chain
from tests.adapters.kubernetes.samples import named, node, observed, rendered
from tests.builders import run_chainfit

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
CHART = """
# Source: edge/templates/service.yaml
apiVersion: v1
kind: Service
metadata: {name: proxy}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: proxy
  labels: {app.kubernetes.io/instance: Edge_1}
spec:
  replicas: 2
  strategy: {type: Recreate}
  template:
    metadata:
      creationTimestamp: null
      labels: {app: proxy, version: 1.10, app.kubernetes.io/managed-by: Helm}
      annotations:
        k8s.v1.cni.cncf.io/networks: uplink@n6, core
        container.apparmor.security.beta.kubernetes.io/proxy: unconfined
    spec:
      affinity: {}
      nodeSelector: {nic: 25}
      hostPID: yes
      tolerations: [{key: fast, operator: Exists}]
      volumes: [{name: scratch, emptyDir: {}}]
      containers:
        - name: exporter
          image: example.com/exporter:1
          resources: {requests: {cpu: 100m}}
          env:
            - name: CPUS
              valueFrom: {resourceFieldRef: {containerName: proxy, resource: limits.cpu}}
        - name: proxy
          image: example.com/proxy:1
          args:
            - 010
            - |
              first

              # last
          env: [{name: PORT, value: 80}, {name: EMPTY, value: }]
          ports: [{containerPort: 80, name: http, protocol: TCP}]
          volumeMounts: [{name: scratch, mountPath: /tmp}]
          resources:
            requests: {cpu: 0.5, memory: 256Mi}
            limits: {cpu: 2, memory: 1Gi, ephemeral-storage: 1Gi, example.com/vf: 1}
"""


def workload(name="nat", kind="Deployment", main=None, pod=None, **spec):
    container = {"name": "main", "image": "nat:1", "resources": {"requests": {"cpu": "1"}}}
    template = {
        "metadata": {"labels": {"app": name}},
        "spec": {"containers": [container | (main or {})], **(pod or {})},
    }
    spec = {"template": template, **spec}
    return {"apiVersion": "apps/v1", "kind": kind, "metadata": {"name": name}, "spec": spec}


@pytest.fixture
def imported(tmp_path):
    def imported(*documents):
        (tmp_path / "in.json").write_text(json.dumps({"kind": "List", "items": documents}))
        return import_chain([tmp_path / "in.json"], None, None, "1Mbps")

    return imported


def test_a_chart_becomes_a_chain_with_the_same_pods(tmp_path):
    result = run_chainfit("import", "-", "-n", "edge", input=CHART)
    assert "# TODO: set bandwidth" in result.stdout
    assert "warning: set bandwidth" in result.stderr
    assert "keep applying them: Service" in result.stderr
    (tmp_path / "chain.yaml").write_text(result.stdout)
    (chain,) = load_chains(tmp_path / "chain.yaml")
    assert chain.key == ("edge", "edge-1")
    assert chain.spec.functions[0].update_strategy == "recreate"

    offered = {"ephemeral-storage": "9Gi", "example.com/vf": "2"}
    nodes = [node("n1", **offered), node("n2", labels={"nic": "25"}, **offered)]
    result = plan(observed(nodes), [chain])
    assert [instance.host for instance in result.placements[0].instances] == ["n2", "n2"]
    template = named(rendered(result), "Deployment")["edge-1-proxy-0"]["spec"]["template"]
    assert template["metadata"]["labels"].items() >= {("app", "proxy"), ("version", "1.10")}
    assert template["metadata"]["annotations"].items() >= {
        ("k8s.v1.cni.cncf.io/networks", "uplink@n6,core"),
        ("container.apparmor.security.beta.kubernetes.io/function", "unconfined"),
    }
    pod = template["spec"]
    assert (pod["hostPID"], pod["enableServiceLinks"]) == (True, True)
    assert pod["tolerations"] == [{"key": "fast", "operator": "Exists"}]
    assert pod["volumes"] == [{"name": "scratch", "emptyDir": {}}]
    main, exporter = pod["containers"]
    assert (main["image"], main["args"]) == ("example.com/proxy:1", ["010", "first\n\n# last\n"])
    assert main["env"][-2:] == [{"name": "PORT", "value": "80"}, {"name": "EMPTY"}]
    assert main["ports"] == [{"containerPort": 80, "name": "http", "protocol": "TCP"}]
    assert main["volumeMounts"] == [{"name": "scratch", "mountPath": "/tmp"}]
    fixed = {"ephemeral-storage": "1Gi", "example.com/vf": "1"}
    assert main["resources"] == {
        "requests": {"cpu": "500m", "memory": "256Mi", **fixed},
        "limits": {"cpu": "2", "memory": "1Gi", **fixed},
    }
    assert exporter["resources"] == {"requests": {"cpu": "100m"}}
    assert exporter["env"][0]["valueFrom"]["resourceFieldRef"]["containerName"] == "function"


def test_functions_keep_their_order_and_get_distinct_names(imported):
    chain = imported(workload("b"), workload("a"), workload("b", "StatefulSet"))
    assert [function.fields["name"] for function in chain.functions] == ["b", "a", "b-2"]
    assert "CHAINFIT_NEXT_HOP" in chain.to_do[0]


def test_the_default_container_becomes_the_function_s_own(imported):
    key = "kubectl.kubernetes.io/default-container"
    document = workload()
    template = document["spec"]["template"]
    template["metadata"]["annotations"] = {key: "engine"}
    template["spec"]["containers"].append({"name": "engine", "image": "engine:1"})
    fields = imported(document).functions[0].fields
    assert fields["image"] == "engine:1"
    assert fields["kubernetes"]["podTemplate"]["metadata"]["annotations"] == {key: "function"}


def test_equal_requests_and_limits_become_guaranteed(imported):
    limits = {"resources": {"limits": {"cpu": "2", "memory": "1Gi"}}}
    fields = imported(workload(main=limits, replicas=2)).functions[0].fields
    assert (fields["cpu"], fields["minInstances"]) == ("4", 2)
    assert fields["kubernetes"]["guaranteed"]
    assert "limits" not in fields["kubernetes"]
    limits["resources"]["limits"]["cpu"] = "1500m"
    fields = imported(workload(main=limits, replicas=2)).functions[0].fields
    assert fields["kubernetes"]["limits"] == {"cpu": "1500m", "memory": "1Gi"}


def test_a_pod_without_requests_stays_so_and_is_marked(imported):
    chain = imported(workload(main={"resources": {}}))
    assert chain.functions[0].fields["cpu"] == "0"
    assert "    # TODO: set cpu" in chain.text()


def test_a_stateful_set_keeps_its_claim_or_says_that_it_cannot(imported):
    claims = [{"metadata": {"name": "data"}, "spec": {"accessModes": ["ReadWriteOnce"]}}]
    single, several = (
        imported(workload("db", "StatefulSet", replicas=n, volumeClaimTemplates=claims)).functions[
            0
        ]
        for n in (1, 2)
    )
    (volume,) = single.fields["kubernetes"]["podTemplate"]["spec"]["volumes"]
    assert volume == {"name": "data", "persistentVolumeClaim": {"claimName": "data-db-0"}}
    assert single.fields["stateful"]
    assert "ephemeral" in several.fields["kubernetes"]["podTemplate"]["spec"]["volumes"][0]
    assert any("data is made anew" in line for line in several.left_out)


def among(key, *values, operator="In"):
    return {"key": key, "operator": operator, "values": list(values)}


def on_nodes(*terms):
    selector = {"nodeSelectorTerms": [{"matchExpressions": term} for term in terms]}
    return {"affinity": {"nodeAffinity": {REQUIRED: selector}}}


def apart_from(app, key):
    term = {"labelSelector": {"matchLabels": {"app": app}}, "topologyKey": key}
    return {"affinity": {"podAntiAffinity": {REQUIRED: [term]}}}


@pytest.mark.parametrize(
    ("pod", "fields"),
    [
        (on_nodes([among("zone", "a", "b")]), {"hostSelector": {"zone": ["a", "b"]}}),
        (
            on_nodes([among("zone", "a")], [among("zone", "b")]),
            {"hostSelector": {"zone": ["a", "b"]}},
        ),
        (
            on_nodes([among("zone", "a", "b")]) | {"nodeSelector": {"zone": "b"}},
            {"hostSelector": {"zone": "b"}},
        ),
        (apart_from("nat", "kubernetes.io/hostname"), {"spread": "host"}),
        (apart_from("nat", "topology.kubernetes.io/zone"), {"spread": "rack"}),
    ],
)
def test_wishes_about_nodes_are_translated(imported, pod, fields):
    (function,) = imported(workload(pod=pod)).functions
    assert fields.items() <= function.fields.items()
    assert function.left_out == []


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({"pod": on_nodes([among("zone", "a", operator="NotIn")])}, "zone (NotIn)"),
        ({"pod": on_nodes([among("zone", "a")], [among("nic", "b")])}, "allows more nodes"),
        ({"pod": apart_from("database", "kubernetes.io/hostname")}, "required podAntiAffinity"),
        ({"pod": {"nodeName": "n1"}}, "nodeName"),
        ({"pod": {"topologySpreadConstraints": [{"maxSkew": 1}]}}, "topologySpreadConstraints"),
        ({"pod": {"resources": {"requests": {"cpu": "2"}}}}, "whole pod"),
        ({"main": {"env": [{"name": "CHAINFIT_X\nkind: y"}]}}, "variable CHAINFIT_X"),
        ({"main": {"ports": [{"containerPort": 1, "hostIP": "192.0.2.1"}]}}, "192.0.2.1"),
        ({"replicas": 0}, "no replicas"),
    ],
)
def test_what_cannot_be_kept_is_said(imported, parts, said):
    chain = imported(workload(**parts))
    assert any(said in warning for warning in chain.warnings())
    assert yaml.safe_load(chain.text()) == chain.document()


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"kind": "Service"}, "no Deployment or StatefulSet"),
        ({"kind": "Deployment", "metadata": {"name": "a"}}, r"in.json:1: .* it has no spec"),
        (workload(pod={"containers": "a"}), "wrong type"),
        (workload(main={"resources": {"requests": {"cpu": "lots"}}}), "not an amount"),
        (workload(name=None), "name is empty"),
        (workload(replicas="two"), "not a count"),
        (workload(replicas=500), "minInstances"),
    ],
)
def test_what_is_no_workload_is_bad_input(imported, document, message):
    with pytest.raises(InputError, match=message):
        imported(document)
