"""What the lab cannot show, from a scripted server on loopback."""

import json
import os
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from chainfit.errors import InputError, PlatformError
from chainfit_adapters.openstack import api as api_module
from chainfit_adapters.openstack.api import Api, open_connection
from chainfit_adapters.openstack.hosts import Hosts
from chainfit_adapters.openstack.steering import Steering
from chainfit_adapters.openstack.waiting import Overdue, wait_for

VERSION = {"id": "v2.1", "status": "CURRENT", "min_version": "1.0", "version": "2.104"}


class Scripted(BaseHTTPRequestHandler):
    """Answers a path with the next of its answers; the last one repeats."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path.rstrip("/") == "":
            answer = {"versions": [VERSION | {"links": [{"rel": "self", "href": self.server.url}]}]}
        else:
            self.server.asked.append(self.path)
            answers = self.server.script[self.path.removeprefix("/v2.0")]
            answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if answer == "silence":
            self.server.done.wait(30)
            return
        status, headers, body = answer if isinstance(answer, tuple) else (200, {}, answer)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def clouds(tmp_path, monkeypatch):
    """The only configuration that can be found."""
    for name in [name for name in os.environ if name.startswith("OS_")]:
        monkeypatch.delenv(name)
    for name in ("CLIENT_CONFIG", "CLIENT_SECURE"):
        (tmp_path / f"{name}.yaml").write_text("clouds: {}")
        monkeypatch.setenv(f"OS_{name}_FILE", str(tmp_path / f"{name}.yaml"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("openstack.config.loader.CONFIG_FILES", [])
    return tmp_path / "CLIENT_CONFIG.yaml"


@pytest.fixture
def cloud(clouds, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.script, server.asked, server.pauses, server.done = {}, [], [], threading.Event()
        clock = SimpleNamespace(sleep=server.pauses.append, time=time.time)
        monkeypatch.setattr(api_module, "time", clock)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def connect(timeout=30):
            entry = {"auth_type": "none", "auth": {"endpoint": server.url}, "api_timeout": timeout}
            clouds.write_text(json.dumps({"clouds": {"scripted": entry}}))
            return closing(Api(open_connection("scripted")))

        server.connect = connect
        try:
            with connect() as server.api:
                yield server
        finally:
            server.done.set()
            server.shutdown()


@pytest.mark.parametrize("style", ["things_links", "links", "next"])
def test_pages_are_followed_by_marker_whatever_host_the_link_names(cloud, style):
    url = "http://127.0.0.1:1/things?marker=m"
    link = url if style == "next" else [{"rel": "next", "href": url}]
    cloud.script = {
        "/things": [{"things": [1], style: link}],
        "/things?marker=m": [{"things": [2], style: link}],
    }
    assert list(cloud.api.items("compute", "/things", "things")) == [1, 2]


def test_a_read_is_repeated_after_the_pause_that_the_cloud_asks_for(cloud):
    cloud.script = {"/x": [(429, {"Retry-After": "7"}, {}), (503, {}, "<html>"), {"a": 1}]}
    assert cloud.api.get("compute", "/x") == {"a": 1}
    assert cloud.pauses[0] == 7


def test_a_long_pause_is_left_to_the_caller(cloud):
    cloud.script = {"/x": [(429, {"Retry-After": "120"}, {"overLimit": {"message": "slow down"}})]}
    with pytest.raises(PlatformError, match="slow down") as refusal:
        cloud.api.get("compute", "/x")
    assert (refusal.value.retry_after, len(cloud.asked)) == (120, 1)


def test_a_write_that_may_have_happened_is_not_repeated(cloud):
    cloud.script = {"/x": [(429, {}, {}), (504, {}, "<html>"), {}]}
    with pytest.raises(PlatformError, match="504"):
        cloud.api.send("compute", "POST", "/x", {})
    assert len(cloud.asked) == 2


def test_a_silent_cloud_or_a_page_that_is_no_json_gives_an_error(cloud):
    cloud.script = {"/silent": ["silence"], "/portal": ["<html>"]}
    with cloud.connect(timeout=0.1) as impatient, pytest.raises(PlatformError, match="reached"):
        impatient.get("compute", "/silent")
    with pytest.raises(PlatformError, match="JSON"):
        cloud.api.get("compute", "/portal")


def test_a_wait_outlasts_an_outage_but_not_its_deadline(cloud):
    cloud.script = {"/x": [(503, {}, {})] * 3 + [{"a": 1}], "/y": [(503, {}, {})]}
    assert wait_for(lambda: cloud.api.get("compute", "/x"), "x", 60) == {"a": 1}
    with pytest.raises(Overdue, match="503"):
        wait_for(lambda: cloud.api.get("compute", "/y"), "y", 0)


def test_a_cloud_without_networking_sfc_is_told_from_one_with_it(cloud):
    lists = ([{"alias": "binding"}], [{"alias": "sfc"}, {"alias": "flow_classifier"}])
    cloud.script = {"/extensions": [{"extensions": entries} for entries in lists]}
    assert [Steering(cloud.api).available() for _ in lists] == [False, True]


def test_bare_metal_and_vanished_providers_are_no_hosts(cloud):
    kinds = {"kvm": "QEMU", "metal": "ironic", "gone": "QEMU"}
    vcpu = {"total": 9, "reserved": 2, "allocation_ratio": 1.5}
    vcpu |= {"min_unit": 1, "max_unit": 9, "step_size": 1}
    answers = {
        "/os-hypervisors/detail": [
            {"id": name, "hypervisor_type": kind, "service": {"host": name}}
            for name, kind in kinds.items()
        ],
        "/os-services?binary=nova-compute": [
            {"host": name, "status": "enabled", "state": "up", "zone": "z"} for name in kinds
        ],
        "/os-aggregates": [],
        "/resource_providers": [
            {"uuid": name, "root_provider_uuid": name, "generation": 1} for name in kinds
        ],
    }
    keys = ("hypervisors", "services", "aggregates", "resource_providers")
    cloud.script = {path: [{key: answers[path]}] for path, key in zip(answers, keys, strict=True)}
    for part, value in {"allocations": {}, "inventories": {"VCPU": vcpu}, "traits": []}.items():
        cloud.script[f"/resource_providers/kvm/{part}"] = [{part: value}]
        cloud.script[f"/resource_providers/gone/{part}"] = [(404, {}, {})]
    nodes = Hosts(cloud.api, "rack").read()
    assert {name: node.host.capacity for name, node in nodes.named.items()} == {
        "kvm": {"cpu": 10000}
    }
    assert [warning.split()[1] for warning in nodes.warnings] == ["gone"]


@pytest.mark.parametrize(
    ("text", "name", "fault"),
    [
        ("clouds: {}", None, "--os-cloud"),
        ("clouds: {}", "absent", "absent"),
        ("clouds:\n  a: {auth: {password: s3cret: [}", "a", "valid YAML"),
        ("clouds: [s3cret]", "a", "configuration"),
    ],
)
def test_a_bad_configuration_is_bad_input_and_shows_no_secret(clouds, text, name, fault):
    clouds.write_text(text)
    with pytest.raises(InputError, match=fault) as refusal:
        open_connection(name)
    assert "s3cret" not in str(refusal.value)


def test_interface_and_region_come_from_the_file_unless_a_variable_is_set(clouds, monkeypatch):
    entry = {"auth_type": "none", "interface": "internal", "region_name": "west"}
    clouds.write_text(json.dumps({"clouds": {"a": entry}}))
    connection = open_connection("a")
    assert connection.config.get_interface("compute") == "internal"
    assert (connection.config.get_region_name(), connection.session.timeout) == ("west", 60)
    monkeypatch.setenv("OS_INTERFACE", "admin")
    assert open_connection("a").config.get_interface("compute") == "admin"
