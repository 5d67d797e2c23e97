import json

import pytest

from chainfit import Settings, Source, connect
from tests.adapters.contract import AdapterContract
from tests.builders import inventory_document


class TestMock(AdapterContract):
    @pytest.fixture
    def adapter(self, tmp_path):
        inventory = tmp_path / "inventory.json"
        inventory.write_text(json.dumps(inventory_document(4, 4, 4)))
        source = Source("mock", inventories=(inventory,), state=tmp_path / "state.json")
        return connect(source, Settings())
