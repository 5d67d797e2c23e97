"""The fields of transparent steering, and chains that select the same traffic."""

import pytest

from chainfit.errors import InputError
from chainfit.files.loading import parse_chain
from chainfit.model.conflicts import conflicts

SHOP = {"from": {"podSelector": {"app": "shop"}}}
TRANSPARENT = {"steering": "transparent", "traffic": SHOP}
HELPER = {"image": "helper", "cpu": 1}


def chain(kubernetes, name="a", namespace="shop", function=None, **spec):
    functions = [{"name": "firewall", "image": "firewall", "cpu": 1, **(function or {})}]
    return parse_chain(
        {
            "apiVersion": "chainfit.io/v1alpha1",
            "kind": "ServiceChain",
            "metadata": {"name": name, "namespace": namespace},
            "spec": {"bandwidth": "1Mbps", "functions": functions, "kubernetes": kubernetes} | spec,
        }
    )


def selecting(labels, *to):
    return TRANSPARENT | {"traffic": {"from": {"podSelector": labels}, "to": list(to)}}


@pytest.mark.parametrize(
    ("kubernetes", "more", "message"),
    [
        ({"steering": "transparent"}, {}, "needs traffic"),
        ({"traffic": SHOP}, {}, "needs kubernetes.steering: transparent"),
        ({"onFailure": "bypass"}, {}, "needs kubernetes.steering: transparent"),
        ({}, {"function": {"kubernetes": {"state": "conntrack"}}}, "needs kubernetes.steering"),
        (TRANSPARENT, {"balancer": HELPER}, "shares flows out itself"),
        (TRANSPARENT, {"merger": HELPER}, "merges nothing"),
        (TRANSPARENT, {"function": {"shared": True}}, "serves one chain"),
        (TRANSPARENT | {"state": "conntrack"}, {}, "describes one function"),
        (TRANSPARENT, {"function": {"kubernetes": {"police": True}}}, "move it to the chain"),
        (
            TRANSPARENT,
            {"function": {"mode": "wire", "kubernetes": {"state": "conntrack"}}},
            "only a function with mode: routed",
        ),
        (selecting({}, {"cidr": "2001:db8::/32"}), {}, "IPv4 only"),
        (selecting({}, {"cidr": "shop"}), {}, "is not a network"),
        (selecting({}, {"ports": [80]}), {}, "ports need protocol"),
    ],
)
def test_a_field_that_would_have_no_effect_is_refused(kubernetes, more, message):
    with pytest.raises(InputError, match=message):
        chain(kubernetes, **more)


def test_a_transparent_chain_reads_back_as_it_was_written():
    written = chain(selecting({}, {}, {"protocol": "TCP", "ports": [80]}))
    assert written.spec.is_transparent
    assert parse_chain(written.as_written()) == written


WEB = {"protocol": "TCP", "ports": [80, 443]}


@pytest.mark.parametrize(
    ("other", "namespace", "conflicting"),
    [
        (selecting({"app": "shop"}), "shop", True),
        (selecting({}, {"protocol": "TCP", "ports": [443]}), "shop", True),
        (selecting({"app": "shop", "tier": "web"}, {"cidr": "10.1.0.0/16"}), "shop", True),
        (selecting({"app": "shop"}), "elsewhere", False),
        (selecting({"app": "mail"}), "shop", False),
        (selecting({"app": "shop"}, {"protocol": "TCP", "ports": [25]}), "shop", False),
        (selecting({"app": "shop"}, {"protocol": "UDP"}), "shop", False),
        (selecting({"app": "shop"}, {"cidr": "192.0.2.0/24"}), "shop", False),
    ],
)
def test_a_conflict_is_reported_on_both_chains(other, namespace, conflicting):
    first = chain(selecting({"app": "shop"}, WEB | {"cidr": "10.0.0.0/8"}), "first")
    second = chain(other, "second", namespace)
    found = conflicts([first, second])
    assert set(found) == ({first.key, second.key} if conflicting else set())
    if conflicting:
        assert "second" in found[first.key]
        assert "first" in found[second.key]
