"""What every adapter must do.

A subclass gives an `adapter` fixture, on a cluster that runs none of our chains and has at least
three schedulable hosts with 4 CPU free. It may override `image` and `spec`.
"""

from dataclasses import replace
from typing import ClassVar

import pytest

import chainfit
from chainfit.errors import StalePlanError
from chainfit.model.plan import Migration
from tests.builders import chain, counts, function, hosts_of, settings


def cpu_in_use(snapshot):
    return {host: usage.get("cpu", 0) for host, usage in snapshot.usage.items()}


class AdapterContract:
    image = "example.com/vnf:1"
    spec: ClassVar[dict] = {}
    """What the platform needs in every chain, such as its network."""

    @pytest.fixture
    def make(self, adapter):
        made = set()

        def make(name, *functions):
            functions = [{**f, "image": self.image} for f in functions]
            result = chain(name, *functions, namespace=adapter.namespace, **self.spec)
            made.add(result.key)
            return result

        yield make
        for key in made:
            adapter.delete(key)

    @staticmethod
    def deploy(adapter, wanted):
        result, failures = chainfit.apply(adapter, [wanted])
        assert not failures
        return result.decisions[0]

    def test_a_chain_is_applied_seen_scaled_and_deleted(self, adapter, make):
        empty = adapter.observe()
        wanted = make("contract", function("a", 1), function("b", 1, maxInstances=2))
        predicted = chainfit.plan(empty, [wanted])
        placement = self.deploy(adapter, wanted).placement

        seen = adapter.observe()
        assert seen.running[wanted.key].chain == wanted
        assert seen.running[wanted.key].ready
        assert hosts_of(seen.running[wanted.key]) == hosts_of(placement)
        assert cpu_in_use(seen) == cpu_in_use(predicted.after)
        assert self.deploy(adapter, wanted).change == "unchanged"

        larger = make("contract", function("a", 1), function("b", 2, maxInstances=2))
        scaled = self.deploy(adapter, larger).placement
        assert counts(scaled) == {"a": 1, "b": 2}
        assert hosts_of(placement).items() <= hosts_of(scaled).items()

        too_large = make("contract", function("a", 4096), function("b", 2, maxInstances=2))
        assert self.deploy(adapter, too_large).rejection
        assert adapter.observe().running[wanted.key].chain == larger

        assert adapter.delete(wanted.key)
        assert not adapter.delete(wanted.key)
        assert wanted.key not in adapter.observe().running
        assert cpu_in_use(adapter.observe()) == cpu_in_use(empty)

    def test_a_function_runs_on_without_its_first_instance(self, adapter, make):
        pair, single = (make("gap", function("a", n, minInstances=n)) for n in (2, 1))
        first, second = self.deploy(adapter, pair).placement.instances
        damaged = adapter.observe().with_hosts_down([first.host])
        adapter.apply(chainfit.plan(damaged, [single], settings(failover="always")).placements[0])

        seen = adapter.observe().running[single.key]
        assert (hosts_of(seen), seen.ready) == ({second.name: second.host}, True)
        assert self.deploy(adapter, single).change == "unchanged"
        regrown = self.deploy(adapter, pair)
        assert hosts_of(regrown.placement).keys() == {first.name, second.name}
        assert regrown.restarts == ()

    def test_a_moved_instance_stays_moved(self, adapter, make):
        wanted = make("mover", function("a", 1))
        placement = self.deploy(adapter, wanted).placement
        (instance,) = placement.instances
        snapshot = adapter.observe()
        target = next(
            host.name
            for host in snapshot.substrate.hosts
            if host.schedulable
            and host.name != instance.host
            and host.capacity["cpu"] - snapshot.usage[host.name].get("cpu", 0) >= 1000
        )
        moved = placement.with_instance(instance._replace(host=target))
        adapter.migrate(Migration(wanted.key, instance.name, instance.host, target, (moved,)))

        (seen,) = adapter.observe().running[wanted.key].instances
        assert (seen.host, seen.state) == (target, "ready")
        assert seen.moved_at
        again = self.deploy(adapter, wanted)
        assert (again.change, again.placement.instances[0].host) == ("unchanged", target)

    def test_a_placement_without_room_leaves_nothing(self, adapter, make):
        wanted, empty = make("overfull", function("a", 1)), adapter.observe()
        placement = chainfit.plan(empty, [wanted]).placements[0]
        (instance,) = placement.instances
        cpu = empty.substrate.host_named[instance.host].capacity["cpu"] // 1000 * 1000 + 1000
        oversized = instance._replace(resources={**instance.resources, "cpu": cpu})
        with pytest.raises(StalePlanError):
            adapter.apply(replace(placement, instances=(oversized,)))
        assert wanted.key not in adapter.observe().running
        assert cpu_in_use(adapter.observe()) == cpu_in_use(empty)

    @pytest.mark.parametrize("cordon", [False, True])
    def test_a_released_host_is_marked_until_it_is_restored(self, adapter, cordon):
        name = next(host.name for host in adapter.observe().substrate.hosts if host.schedulable)
        adapter.release_host(name, cordon)
        try:
            host = adapter.observe().substrate.host_named[name]
            assert (host.released, host.schedulable) == (True, not cordon)
        finally:
            adapter.restore_host(name)
        host = adapter.observe().substrate.host_named[name]
        assert (host.released, host.schedulable) == (False, True)
