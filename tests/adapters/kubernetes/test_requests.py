import pytest

from chainfit_adapters.kubernetes.requests import pod_requests
from tests.adapters.kubernetes.samples import container


def sidecar(**requests):
    return container("sidecar", **requests) | {"restartPolicy": "Always"}


@pytest.mark.parametrize(
    ("extra", "cpu"),
    [
        ({}, 1000),
        ({"initContainers": [container(cpu="3"), container(cpu="2")]}, 3000),
        ({"initContainers": [container(cpu="200m")]}, 1000),
        ({"initContainers": [sidecar(cpu="500m")]}, 1500),
        ({"initContainers": [sidecar(cpu="500m"), container(cpu="2")]}, 2500),
        ({"initContainers": [container(cpu="2"), sidecar(cpu="500m")]}, 2000),
        ({"overhead": {"cpu": "250m"}}, 1250),
        ({"resources": {"requests": {"cpu": "4"}}, "overhead": {"cpu": "250m"}}, 4250),
        ({"resources": {"requests": {"memory": "1Gi"}}}, 1000),
    ],
)
def test_a_pod_is_counted_as_the_scheduler_counts_it(extra, cpu):
    spec = {"containers": [container(cpu="600m"), container(cpu=0.4)], **extra}
    assert pod_requests(spec)["cpu"] == cpu


def test_odd_quantities_keep_their_meaning():
    asked = container(memory="123456m", **{"ephemeral-storage": "1e6", "example.com/vf": "2"})
    assert pod_requests({"containers": [asked]}) == {
        "memory": 124,
        "disk": 10**6,
        "example.com/vf": 2,
    }


def test_a_limit_stands_in_for_a_missing_request():
    limited = {
        "name": "a",
        "resources": {"limits": {"cpu": 2, "memory": 9}, "requests": {"cpu": 1}},
    }
    assert pod_requests({"containers": [limited]}) == {"cpu": 1000, "memory": 9}


def test_a_resize_in_place_counts_the_larger_size_unless_it_is_infeasible():
    status = {"containerStatuses": [container(cpu="2")]}
    stuck = status | {"conditions": [{"type": "PodResizePending", "reason": "Infeasible"}]}
    assert pod_requests({"containers": [container(cpu="1")]}, status) == {"cpu": 2000}
    assert pod_requests({"containers": [container(cpu="3")]}, status) == {"cpu": 3000}
    assert pod_requests({"containers": [container(cpu="99")]}, stuck) == {"cpu": 2000}


def test_host_ports_are_resources():
    ports = [{"containerPort": 80, "hostPort": 8080}, {"containerPort": 53, "protocol": "UDP"}]
    spec = {"containers": [{"name": "a", "ports": ports}]}
    assert pod_requests(spec) == {"hostPort/TCP/8080": 1}
    assert "hostPort/UDP/53" in pod_requests(spec | {"hostNetwork": True})


@pytest.mark.parametrize(
    ("wanted", "infeasible", "cpu"), [("1", False, 3000), ("4", False, 4000), ("99", True, 3000)]
)
def test_a_resize_of_the_whole_pod_counts_likewise(wanted, infeasible, cpu):
    spec = {"containers": [container(memory="1Ki")], "resources": {"requests": {"cpu": wanted}}}
    status = {"resources": {"requests": {"cpu": "2"}}, "allocatedResources": {"cpu": "3"}}
    if infeasible:
        status["conditions"] = [{"type": "PodResizePending", "reason": "Infeasible"}]
    assert pod_requests(spec, status) == {"cpu": cpu, "memory": 1024}
