import os
from contextlib import ExitStack, closing

import pytest

from chainfit.adapter import Source, connect
from chainfit.model.settings import Settings
from tests.labs.openstack.cloud import NFV_HOSTS, running_lab


@pytest.fixture(scope="session")
def openstack_lab():
    with running_lab() as lab:
        lab.reset()
        yield lab


@pytest.fixture
def lab(openstack_lab, monkeypatch):
    """An empty cloud, which is the only one that this process can find."""
    for name in [name for name in os.environ if name.startswith("OS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(openstack_lab.clouds))
    yield openstack_lab
    openstack_lab.reset()


@pytest.fixture
def open_adapter(lab):
    with ExitStack() as opened:

        def open_one(cloud="lab", **options):
            settings = Settings.model_validate({"openstack": options})
            return opened.enter_context(
                closing(connect(Source("openstack", cloud=cloud), settings))
            )

        yield open_one


@pytest.fixture
def adapter(open_adapter):
    return open_adapter()


@pytest.fixture
def nfv(lab):
    """The lab with its NFV hosts enabled."""
    for host in NFV_HOSTS:
        lab.set_service(host, status="enabled")
    return lab


@pytest.fixture
def make_network(lab):
    """Makes networks of the project, each with a subnet, for the length of the test."""
    made = []

    def make(name, **fields):
        made.append(lab.admin.network.create_network(name=name, **fields))
        cidr = f"10.{100 + len(made)}.0.0/24"
        lab.admin.network.create_subnet(
            network_id=made[-1].id, ip_version=4, cidr=cidr, is_dhcp_enabled=False
        )

    yield make
    lab.reset()
    for network in made:
        lab.admin.network.delete_network(network)


@pytest.fixture
def make_image(lab):
    made = []

    def make(name, **properties):
        body = {"name": name, "disk_format": "raw", "container_format": "bare", **properties}
        made.append(lab.call("image", "POST", "/images", body)["id"])
        headers = {"Content-Type": "application/octet-stream"}
        lab.admin.image.put(f"/images/{made[-1]}/file", data=bytes(8), headers=headers)
        return made[-1]

    yield make
    for image in made:
        lab.admin.image.delete_image(image)


@pytest.fixture
def requests_made(monkeypatch):
    """Method and path of each request that an adapter sends."""
    from chainfit_adapters.openstack.client.api import Api

    made, original = [], Api._request

    def record(api, service, method, path, *rest, **content):
        made.append((method, path))
        return original(api, service, method, path, *rest, **content)

    monkeypatch.setattr(Api, "_request", record)
    return made
