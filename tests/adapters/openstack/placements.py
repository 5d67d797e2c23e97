"""Chains placed by hand, for tests that must say where each server goes."""

from itertools import pairwise

from chainfit.model import names
from chainfit.model.chain import ServiceChain
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Migration
from chainfit_adapters.openstack.platform import OpenStackPlatform


def function(name, cpu=1, **fields):
    return {"name": name, "image": "vnf", "cpu": cpu, "maxInstances": 8, **fields}


def document(name, *functions, namespace="", **openstack):
    return {
        "apiVersion": "chainfit.io/v1alpha1",
        "kind": "ServiceChain",
        "metadata": {"name": name, "namespace": namespace},
        "spec": {
            "bandwidth": "120Mbps",
            "functions": [function(f) if isinstance(f, str) else f for f in functions],
            "openstack": {"network": "lab", **openstack},
        },
    }


def chain(name, *functions, **fields):
    return ServiceChain.model_validate(document(name, *functions, **fields))


def _instances(chain, function, hosts, platform):
    asked = {"cpu": -(-function.cpu // len(hosts)), **function.per_instance}
    size = platform.size(chain, function, asked)
    if function.shared:
        name = names.shared_name(function.name, function.image, 0)
        return [Instance(name, function.name, "function", hosts[0], size, load=function.cpu)]
    return [
        Instance(name, function.name, "function", host, size, ordinal)
        for ordinal, host in enumerate(hosts)
        for name in [names.instance_name(chain.key.name, function.name, "function", ordinal)]
    ]


def _path(a, b):
    return (a,) if a == b else (a, "az1", b)


def placed(chain, platform=None, **hosts):
    """`hosts` has, for each function, the hosts of its instances with spaces between."""
    platform = platform or OpenStackPlatform()
    functions = chain.spec.functions
    stages = [_instances(chain, f, hosts[f.name].split(), platform) for f in functions]
    links = tuple(
        Link(a.name, b.name, chain.spec.bandwidth // len(left) // len(right), _path(a.host, b.host))
        for left, right in pairwise(stages)
        for a in left
        for b in right
    )
    instances = tuple(instance for stage in stages for instance in stage)
    return Placement(chain, tuple((f.name,) for f in functions), instances, links, "openstack")


def moved(placement, name, target):
    instance = placement.instance(name)
    after = placement.with_instance(instance._replace(host=target))
    return Migration(placement.key, name, instance.host, target, (after,))
