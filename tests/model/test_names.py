import re
from itertools import product

from hypothesis import given
from hypothesis import strategies as st

from chainfit.model.names import instance_name, shared_name

SERVICE_NAME = re.compile(r"[a-z]([-a-z0-9]{0,61}[a-z0-9])?")


def test_plain_names_stay_plain():
    assert instance_name("web-shield", "firewall", "function", 0) == "web-shield-firewall-0"


def test_no_two_instances_share_a_name():
    words = [
        "a",
        "b",
        "c",
        "a-b",
        "b-c",
        "a-0",
        "0",
        "lb",
        "shared",
        "a.b",
        "a" * 63,
        "a" * 62 + "b",
    ]
    parts = list(product(words, [*words, "A"], [("function", 0), ("balancer", 0), ("merger", 0)]))
    names = {instance_name(chain, function, *role) for chain, function, role in parts}
    shared = {shared_name(function, "image", 0) for function in words}
    assert len(names | shared) == len(parts) + len(words)


@given(
    st.from_regex(r"[a-z0-9]([a-z0-9.-]{0,100}[a-z0-9])?", fullmatch=True),
    st.from_regex(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?", fullmatch=True),
)
def test_every_name_is_valid_for_a_service(chain, function):
    assert SERVICE_NAME.fullmatch(instance_name(chain, function, "function", 127))
    assert SERVICE_NAME.fullmatch(shared_name(function, chain, 12))
