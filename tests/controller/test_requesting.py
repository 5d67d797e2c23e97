"""What `controller.requestNodes` shows a node autoscaler."""

from tests.builders import chain_document, function, host
from tests.controller.rig import Rig, small


def asking(tmp_path, *hosts, request_nodes=True):
    """Returns the rig, and each set of demands that it shows."""
    rig = Rig(tmp_path, *hosts, controller={"requestNodes": request_nodes})
    shown = []
    rig.adapter.request_nodes = lambda source, demands: shown.append(
        {demand.instance: demand.resources["cpu"] for demand in demands}
    )
    return rig, shown


def test_a_chain_is_shown_in_pieces_that_fit_a_node_until_it_is_placed(tmp_path):
    rig, shown = asking(tmp_path, 8)
    rig.declare(chain_document("web", function("a", 12, maxInstances=6), function("b")))
    rig.run(100)
    assert shown == [{}, {"web-a-0": 6000, "web-a-1": 6000, "web-b-0": 1000}]
    rig.set_hosts(8, 8)
    rig.run(3)
    assert (rig.states(), shown[-1]) == ({"web": "running"}, {})


def test_a_repair_asks_only_for_what_was_lost(tmp_path):
    rig, shown = asking(tmp_path, 3, 2)
    rig.declare(chain_document("web", function("a", 3), function("b", 2)))
    rig.run()
    rig.set_hosts(3, host("h1", 2, down=True))
    rig.run()
    assert shown[-1] == {"web-b-0": 2000}


def test_a_chain_that_no_node_would_help_asks_for_none(tmp_path):
    rig, shown = asking(tmp_path, 8)
    rig.declare(chain_document("web", function("a", delay="2ms"), maxDelay="1ms"))
    rig.run()
    assert (rig.states(), shown) == ({"web": "rejected"}, [{}])


def test_nothing_is_asked_for_unless_that_is_switched_on(tmp_path):
    rig, shown = asking(tmp_path, 1, request_nodes=False)
    rig.declare(small("web", 2))
    rig.run()
    assert shown == []
