"""Names of instances and of the objects made for them: DNS labels that cannot collide.

`chain-function-suffix` can be read back from the right while the function and the suffix hold no
hyphen. Any other name ends in a digest of its parts, which no plain suffix looks like.
"""

import hashlib
import re

MAX_LENGTH = 63
INGRESS = "ingress"

_PLAIN_CHAIN = re.compile(r"[a-z][a-z0-9-]*")
_PLAIN_FUNCTION = re.compile(r"[a-z0-9]+")


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:10]


def _readable(text: str, ending: str) -> str:
    slug = re.sub(r"[^a-z0-9]+", "-", text.lower())
    if not slug[0].isalpha():  # a Service's name must begin with a letter
        slug = f"c{slug}"
    return f"{slug[: MAX_LENGTH - len(ending) - 1].rstrip('-')}-{ending}"


def object_name(chain: str, function: str, suffix: str) -> str:
    """A name for one thing of a chain. `suffix` is letters and digits, at most ten."""
    name = f"{chain}-{function}-{suffix}"
    if (
        len(name) <= MAX_LENGTH
        and _PLAIN_FUNCTION.fullmatch(function)
        and _PLAIN_CHAIN.fullmatch(chain)
    ):
        return name
    return _readable(f"{chain}-{function}", f"{suffix}-h{digest(chain, function, suffix)}")


def instance_name(chain: str, function: str, role: str, ordinal: int) -> str:
    if role == "function":
        return object_name(chain, function, str(ordinal))
    kind = "lb" if role == "balancer" else "merge"
    return object_name(chain, function, f"{kind}{ordinal or ''}")


def shared_name(function: str, image: str, serial: int) -> str:
    return _readable(f"shared-{function}", f"{serial}-s{digest(function, image)}")


def egress_name(number: int, total: int) -> str:
    return "egress" if total == 1 else f"egress-{number}"


def short_name(name: str) -> str:
    """`name` itself if it fits a label value, otherwise a unique short form."""
    return name if len(name) <= MAX_LENGTH else _readable(name, f"h{digest(name)}")
