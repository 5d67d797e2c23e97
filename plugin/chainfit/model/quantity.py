"""Amounts as people write them, and the integers that the rest of chainfit works with.

CPU is in millicores, memory and disk in bytes, traffic in bits a second, time in nanoseconds.
Parsers raise ValueError with a message that suggests what to write instead.
"""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from types import MappingProxyType

Resources = Mapping[str, int]
NOTHING: Resources = MappingProxyType({})

CPU = "cpu"
MEMORY = "memory"
DISK = "disk"
EPHEMERAL_STORAGE = "ephemeral-storage"
"""What Kubernetes calls DISK. Files may use either name."""
PODS = "pods"
"""Every instance takes one, on the hosts that have a limit."""
HOST_PORT = "hostPort/"
"""Prefix of resources such as hostPort/TCP/443, of which every host has one."""
HUGE_PAGES = "hugepages"
"""Huge pages of any size. Those of one size have it in their name, as in hugepages-1Gi."""
NUMA = "numa/"
"""Prefix of what only NUMA cells limit, such as the huge pages of a server. Hosts do not."""

MBPS = 10**6
SECOND = 10**9
LARGEST = 2**53  # the ledger's floats hold every integer up to here

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([^\s,]*)", re.ASCII)
_BINARY = {f"{letter}i": 1024**power for power, letter in enumerate("KMGTPE", 1)}
_DECIMAL = {letter: 1000**power for power, letter in enumerate("kMGTPE", 1)}
_FRACTIONS = {"n": Decimal("1e-9"), "u": Decimal("1e-6"), "m": Decimal("1e-3")}
_SUFFIXES: dict[str, int | Decimal] = {"": 1, **_FRACTIONS, **_DECIMAL, **_BINARY}
_RATE = re.compile(r"([kKmMgGtT]?)(bps|b/s|(?i:bits?(?:/s|/sec|ps)?))")
_RATE_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_TIME_UNITS = {"h": 3600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_TIME_SPELLINGS = {"\u00b5s": "us", "\u03bcs": "us", "min": "m", "sec": "s"}


def is_bytes(resource: str) -> bool:
    return resource in (MEMORY, DISK, "storage") or is_huge_pages(resource)


def is_huge_pages(resource: str) -> bool:
    return resource.removeprefix(NUMA).partition("-")[0] == HUGE_PAGES


def huge_pages(page_size: int) -> str:
    return f"{HUGE_PAGES}-{format_amount(MEMORY, page_size)}"


def _split(text: str, example: str) -> tuple[Decimal, str]:
    match = _NUMBER.fullmatch(" ".join(text.split())) if len(text) <= 64 else None
    if match is None:
        advice = "use a decimal point and no commas, as in" if "," in text else "write it like"
        raise ValueError(f"{text[:64]!r} is not an amount; {advice} {example}")
    number = Decimal(match[1])
    if number < 0:
        raise ValueError(f"{text!r} is negative; write zero or more")
    return number, match[2]


def _whole(value: Decimal, text: str) -> int:
    if value > LARGEST:
        raise ValueError(f"{text!r} is too large; check the unit")
    return math.ceil(value)


@lru_cache(maxsize=8192)
def kubernetes_amount(resource: str, text: str) -> int:
    """Any quantity that an API server accepts, rounded up as the scheduler does."""
    number, suffix = _split(text, "500m or 2Gi")
    if suffix not in _SUFFIXES:
        raise ValueError(f"{text!r} is not a Kubernetes quantity")
    return min(math.ceil(number * _SUFFIXES[suffix] * (1000 if resource == CPU else 1)), LARGEST)


def kubernetes_amounts(quantities: Mapping[str, object] | None) -> dict[str, int]:
    """A list of resources as Kubernetes writes it, such as a container's requests."""
    return {
        DISK if name == EPHEMERAL_STORAGE else name: kubernetes_amount(name, str(quantity))
        for name, quantity in (quantities or {}).items()
    }


@lru_cache(maxsize=8192)
def parse_amount(resource: str, text: str) -> int:
    """A quantity from a user's file: the Kubernetes forms, less those that are surely slips."""
    example = "1500m or 1.5" if resource == CPU else "512Mi" if is_bytes(resource) else "2"
    number, suffix = _split(text, example)
    letter = suffix[:1].upper()
    if suffix not in _SUFFIXES:
        if is_bytes(resource) and f"{letter}i" in _BINARY:
            decimal = letter.replace("K", "k")
            example = f"{number}{letter}i (powers of 1024) or {number}{decimal} (powers of 1000)"
        raise ValueError(f"unknown unit {suffix!r}; write {example}")
    value = number * _SUFFIXES[suffix]
    if resource == CPU:
        if suffix[:1] in "MGTPE" and value >= 10**6:
            raise ValueError(f"{text!r} is millions of cores; for millicores write {number}m")
        return _whole(value * 1000, text)
    # kubectl itself prints 1.2Gi as 1288490188800m, so large amounts of millibytes are meant.
    if is_bytes(resource) and suffix in _FRACTIONS and 0 < value < 2**16:
        raise ValueError(f"{text!r} is in fractions of a byte; did you mean {number}Mi?")
    if value % 1 and not (is_bytes(resource) and suffix):
        raise ValueError(f"{text!r} is not a whole number; write it like {example}")
    return _whole(value, text)


@lru_cache(maxsize=8192)
def parse_bandwidth(text: str) -> int:
    number, unit = _split(text, "200Mbps")
    if rate := _RATE.fullmatch(unit):
        return _whole(number * _RATE_PREFIXES[rate[1].lower()], text)
    if unit in ("k", "K", "M", "G", "T") or (not unit and number == 0):
        return _whole(number * _RATE_PREFIXES[unit.lower()], text)
    if unit in _BINARY:
        return _whole(number * _BINARY[unit], text)
    if octets := re.fullmatch(r"([kKmMgGtT]?)i?B(?:ps|PS|/s)?", unit):
        prefix = octets[1].upper()
        raise ValueError(
            f"{text!r} could be bytes or bits; write {number}{prefix}bps for bits, "
            f"or {number * 8}{prefix}bps if you mean bytes"
        )
    problem = f"unknown unit {unit!r}" if unit else f"{text!r} has no unit"
    raise ValueError(f"{problem}; write it like {number}Mbps")


@lru_cache(maxsize=1024)
def parse_duration(text: str) -> int:
    if compound := re.fullmatch(r"(\d{1,9}[hm])(\d.{1,30})", text):
        return parse_duration(compound[1]) + parse_duration(compound[2])
    number, unit = _split(text, "5ms or 30s")
    unit = _TIME_SPELLINGS.get(unit, unit)
    if unit in _TIME_UNITS or (not unit and number == 0):
        return _whole(number * _TIME_UNITS.get(unit, 1), text)
    problem = f"unknown unit {unit!r}" if unit else f"{text!r} has no unit"
    raise ValueError(f"{problem}; write it like {number}ms (ns, us, ms, s, m or h)")


def _exactly(value: int, units: Mapping[str, int]) -> str:
    suffix = max((s for s in units if value % units[s] == 0), key=units.__getitem__)
    return f"{value // units[suffix]}{suffix}" if value else "0"


def format_amount(resource: str, value: int) -> str:
    """A Kubernetes quantity that parses back to `value`."""
    if resource == CPU:
        return _exactly(value, {"m": 1, "": 1000})
    return _exactly(value, {"": 1, **_BINARY}) if is_bytes(resource) else str(value)


def format_bandwidth(bps: int) -> str:
    return _exactly(bps, {"bps": 1, "kbps": 10**3, "Mbps": MBPS, "Gbps": 10**9})


def format_duration(nanoseconds: int) -> str:
    return _exactly(nanoseconds, _TIME_UNITS)


def _roughly(value: float, units: Mapping[str, int], digits: int = 2) -> str:
    fitting = [s for s in units if units[s] <= abs(value)]
    suffix = max(fitting, key=units.__getitem__) if fitting else min(units, key=units.__getitem__)
    return f"{value / units[suffix]:.{digits}f}".rstrip("0").rstrip(".") + suffix


def show_amount(resource: str, value: float) -> str:
    """For reading: cores, or rounded binary units."""
    if resource == CPU:
        return _roughly(value, {"": 1000}, digits=3)
    return _roughly(value, {"": 1, **_BINARY} if is_bytes(resource) else {"": 1})


def show_bandwidth(bps: float) -> str:
    return _roughly(bps, {"bps": 1, "kbps": 10**3, "Mbps": MBPS, "Gbps": 10**9})


def show_duration(nanoseconds: float) -> str:
    return _roughly(nanoseconds, {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND})
