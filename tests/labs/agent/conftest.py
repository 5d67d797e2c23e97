import os
import shutil

import pytest

from tests.labs.agent.flows import PORT, echo_server
from tests.labs.agent.rig import Rig


@pytest.fixture
def rig(tmp_path):
    if os.geteuid() or not shutil.which("nft"):
        refuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        refuse("the agent's tests need root and nftables")
    with Rig(tmp_path) as made:
        yield made


@pytest.fixture
def server(rig):
    pod = rig.pod("server", 2)
    with echo_server(pod, PORT, 7002, 7003):
        yield pod.address
