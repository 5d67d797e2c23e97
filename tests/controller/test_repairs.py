"""Failed hosts, hosts that refuse, and chains that compete for room."""

from chainfit import PlatformError
from chainfit.adapter import HostRefusedError
from chainfit.model.snapshot import HostRefusal
from chainfit.planner import Planner
from tests.builders import chain_document, function, host, link
from tests.controller.rig import Rig, small


def refusing(rig, hosts):
    """Returns the list of hosts that are tried."""
    apply = rig.adapter.apply
    tried = []

    def choosy(placement, progress):
        (instance,) = placement.instances
        tried.append(instance.host)
        if instance.host in hosts:
            refusal = HostRefusal(placement.key, instance.function, instance.host, "OutOfcpu")
            raise HostRefusedError(f"{instance.host} refused it: OutOfcpu", [refusal])
        apply(placement, progress)

    rig.adapter.apply = choosy
    return tried


def test_each_host_that_refuses_is_tried_once_and_quoted_until_the_refusals_lapse(tmp_path):
    rig = Rig(tmp_path, 4, 4, 4, 4, 4)
    hosts = {"h0", "h1", "h2", "h3", "h4"}
    tried = refusing(rig, hosts)
    rig.declare(small("web"))
    rig.run(8)
    assert sorted(tried) == sorted(hosts)
    assert rig.states() == {"web": "rejected"}
    assert "OutOfcpu" in rig.message("web")
    hosts.clear()
    rig.now += 800
    rig.run(2)
    assert rig.states() == {"web": "rejected"}
    rig.now += 400
    rig.run(2)
    assert rig.states() == {"web": "running"}


def test_an_edit_gives_the_hosts_that_refused_another_chance(tmp_path):
    rig = Rig(tmp_path, 4)
    hosts = {"h0"}
    refusing(rig, hosts)
    rig.declare(small("web"))
    rig.run()
    hosts.clear()
    rig.declare(small("web", 2))
    rig.run(4)
    assert rig.states() == {"web": "running"}


def test_a_failed_host_is_left_at_once_however_long_another_instance_has_been_unready(tmp_path):
    rig = Rig(tmp_path, 1, 1)
    rig.declare(chain_document("web", function("a"), function("b")))
    rig.run()
    observe = rig.adapter.observe
    sick, healthy = rig.running()["web"].instances

    def with_one_unready():
        (web,) = observe().chains
        return observe().with_chains([web.with_instance(sick._replace(state="starting"))])

    rig.adapter.observe = with_one_unready
    rig.adapter.faults["apply", "web"] = PlatformError("web-a-0 is not ready", retry_after=300)
    rig.run()
    rig.adapter.faults.clear()
    rig.set_hosts(*(host(name, 1, down=name == healthy.host) for name in ("h0", "h1", "h2")))
    rig.run(1)
    assert rig.hosts() == {"web": [sick.host, "h2"]}


def test_chains_that_lose_a_host_together_leave_room_for_one_another(tmp_path):
    rig = Rig(tmp_path, 10)
    for name, cpu in {"a": 2, "b": 2, "c": 3, "d": 3}.items():
        rig.declare(small(name, cpu))
    rig.run()
    rig.set_hosts(host("h0", 10, down=True), 5, 5)
    rig.run(5)
    assert set(rig.states().values()) == {"running"}


def test_a_new_urgent_chain_gets_room_before_one_of_low_priority_grows(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.declare(small("low"))
    rig.run()
    rig.declare(small("low", 3))
    rig.declare(small("urgent", 3, priority=9))
    rig.run()
    assert rig.states() == {"low": "rejected", "urgent": "running"}


def test_a_chain_whose_path_is_cut_is_repaired(tmp_path):
    rig = Rig(tmp_path, 1, 1)
    rig.set_hosts(1, 1, links=[link("h0", "h1")])
    rig.declare(chain_document("web", function("a"), function("b")))
    rig.run()
    rig.set_hosts(1, 1, 1, links=[link("h0", "h2")])
    rig.run(5)
    assert sorted(rig.hosts()["web"]) == ["h0", "h2"]
    assert rig.states() == {"web": "running"}


def test_a_chain_that_the_planner_trips_over_holds_up_no_other(tmp_path, monkeypatch):
    place_all = Planner.place_all

    def tripping(planner, chains, **options):
        if any(chain.key.name == "odd" for chain in chains):
            raise ZeroDivisionError("surprise")
        return place_all(planner, chains, **options)

    monkeypatch.setattr(Planner, "place_all", tripping)
    rig = Rig(tmp_path, 2)
    for name in ("a", "odd", "z"):
        rig.declare(small(name))
    rig.run(4)
    assert rig.states() == {"a": "running", "odd": "failed", "z": "running"}
