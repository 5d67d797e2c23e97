import os
from contextlib import ExitStack, closing

import pytest

from chainfit.adapter import Source, connect
from chainfit.model.settings import Settings
from tests.labs.openstack.cloud import running_lab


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
def requests_made(monkeypatch):
    """Method and path of each request that an adapter sends."""
    from chainfit_adapters.openstack.api import Api

    made, original = [], Api._request

    def record(api, service, method, path, *rest, **content):
        made.append((method, path))
        return original(api, service, method, path, *rest, **content)

    monkeypatch.setattr(Api, "_request", record)
    return made
