from typing import ClassVar

import pytest

from tests.adapters.contract import AdapterContract

pytestmark = [pytest.mark.lab, pytest.mark.openstack]


class TestOpenStack(AdapterContract):
    image = "vnf"
    spec: ClassVar[dict] = {"openstack": {"network": "lab"}}
