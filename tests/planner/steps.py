"""Ways to put chains on chosen hosts, and to change a cluster or a chain under them."""

from dataclasses import replace

import pytest

from chainfit import Settings
from chainfit.planner import Planner, Question
from tests.builders import chain, function, running
from tests.cases import COARSE, SURGING

every_platform = pytest.mark.parametrize(
    "platform", [None, SURGING, COARSE], ids=["in-place", "surge", "replace"]
)


def edited(wanted, name, **fields):
    return wanted.with_functions(lambda f: fields if f.name == name else {})


def with_host(snapshot, name, **fields):
    return snapshot.with_hosts([replace(snapshot.substrate.host_named[name], **fields)])


def failed(snapshot, *names):
    for name in names:
        snapshot = with_host(snapshot, name, down=True, schedulable=False)
    return snapshot


def placed_on(snapshot, names, *chains):
    """The cluster with these chains running on the named hosts only."""
    hosts = snapshot.substrate.hosts
    others = (replace(host, schedulable=False) for host in hosts if host.name not in names.split())
    return snapshot.with_chains(running(snapshot.with_hosts(others), *chains).chains)


def without_advice(snapshot, chains, chosen=None):
    """A plan whose rejections have no remedy, which takes most of the time on random cases."""
    planner = Planner(snapshot, chosen or Settings(), explain=False)
    return planner.plan_of(planner.answer(Question(chains)))


def single(name, cpu=1, spec=None, **fields):
    return chain(name, function("f", cpu, **fields), **(spec or {}))


def sizes(placement):
    return [instance.resources["cpu"] for instance in placement.instances]


def hosts_in(snapshot):
    return {instance.name: instance.host for _, instance in snapshot.instances()}


def assert_within_capacity(snapshot):
    for host in snapshot.substrate.hosts:
        for resource, used in snapshot.usage[host.name].items():
            assert used <= host.limit(resource), (host.name, resource)
