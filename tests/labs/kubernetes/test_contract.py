import pytest

from chainfit.model.settings import Settings
from tests.adapters.contract import AdapterContract

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]


class TestKubernetes(AdapterContract):
    @pytest.fixture
    def adapter(self, cluster):
        for name in ("n1", "n2", "n3"):
            cluster.add_node(name, cpu=4)
        return cluster.adapter(Settings.model_validate({"kubernetes": {"scheduleTimeout": "1s"}}))
