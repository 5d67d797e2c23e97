"""What the lab cannot show, from a scripted server on loopback."""

import json
from collections import defaultdict

import pytest

from chainfit.errors import InputError, PlatformError
from chainfit_adapters.openstack.client.api import Api, open_connection
from chainfit_adapters.openstack.client.waiting import Overdue, wait_for
from chainfit_adapters.openstack.observing.catalog import read_cloud
from chainfit_adapters.openstack.observing.hosts import Nodes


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


@pytest.mark.parametrize(
    ("extensions", "agent", "found"),
    [
        ([], None, (False, "unknown")),
        (["sfc", "flow_classifier", "agent"], "Open+vSwitch+agent", (True, "ovs")),
        (["agent"], "OVN+Controller+agent", (False, "ovn")),
    ],
)
def test_what_can_steer_is_read_even_without_glance(cloud, monkeypatch, extensions, agent, found):
    monkeypatch.setattr(Api, "project", "p")
    empty = {"networks": [], "flavors": [], "agents": []}
    cloud.script = defaultdict(lambda: [empty])
    cloud.script["/extensions"] = [{"extensions": [{"alias": alias} for alias in extensions]}]
    cloud.script[f"/agents?agent_type={agent}&fields=id&limit=1"] = [{"agents": [{"id": "a"}]}]
    read = read_cloud(cloud.api, Nodes({}), {})
    assert (read.has_sfc, read.backend) == found
    assert "Glance" in read.image_error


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
