"""A placement's record as the text of an annotation."""

import base64
import lzma
from dataclasses import replace
from functools import lru_cache

import orjson

from chainfit.errors import PlatformError
from chainfit.model.placement import Placement
from chainfit.model.record import read_record, write_record

_PACKED = "xz:"
_LONGEST_PLAIN = 8 * 1024
# An object's annotations hold 256 KiB, and `kubectl apply` adds a copy of the whole object to them.
_LONGEST = 100 * 1024
_LARGEST_UNPACKED = 64 * 2**20


def encode(placement: Placement) -> str:
    # Without the namespace the record stays true wherever the manifests are applied.
    anywhere = replace(placement, chain=placement.chain.in_namespace(""))
    plain = orjson.dumps(write_record(anywhere), option=orjson.OPT_SORT_KEYS)
    if len(plain) <= _LONGEST_PLAIN:
        return plain.decode()
    if len(plain) <= _LARGEST_UNPACKED:
        packed = _PACKED + base64.b64encode(lzma.compress(plain, preset=2)).decode()
        if len(packed) <= _LONGEST:
            return packed
    raise PlatformError(
        f"the plan of {placement.key} ({len(placement.instances)} instances, "
        f"{len(placement.links)} links) is too large to store in an annotation; "
        "give the chain a balancer or fewer instances"
    )


def _unpacked(text: str) -> bytes:
    unpacker = lzma.LZMADecompressor(memlimit=_LARGEST_UNPACKED)
    return unpacker.decompress(base64.b64decode(text.removeprefix(_PACKED)), _LARGEST_UNPACKED)


@lru_cache(maxsize=8192)
def decode(text: str, namespace: str) -> Placement:
    """Raises ValueError, with a message for the user."""
    try:
        data = orjson.loads(_unpacked(text) if text.startswith(_PACKED) else text)
    except (ValueError, lzma.LZMAError):
        raise ValueError("it is damaged (not JSON)") from None
    placement = read_record(data)
    return replace(placement, chain=placement.chain.in_namespace(namespace))
