"""Rules across the entries of inventories and topologies, which may span several files."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher
from typing import Any

from chainfit.files.parsing import Faults, Parsed
from chainfit.model.document import Location, raw_entries, raw_list, raw_mapping
from chainfit.model.quantity import HOST_PORT
from chainfit.model.substrate import CORE
from chainfit.model.wording import suggest

Entry = tuple[Parsed, Location, dict[str, Any]]


def _entries(documents: list[Parsed], key: str) -> Iterator[Entry]:
    for document in documents:
        for i, entry in raw_entries(raw_mapping(document.data, "spec"), key):
            yield document, ("spec", key, i), entry


def _names(entries: Iterator[Entry], faults: Faults, taken: Collection[str] = ()) -> set[str]:
    names = set(taken)
    for document, at, entry in entries:
        if "name" in entry:
            if (name := str(entry["name"])) in names:
                document.report(faults, (*at, "name"), f"{name!r} is used twice; rename one")
            names.add(name)
    return names


def check_inventories(documents: list[Parsed], other_hosts: list[str], faults: Faults) -> None:
    hosts = _names(_entries(documents, "hosts"), faults, other_hosts)
    racks = _names(_entries(documents, "racks"), faults)
    for document, at, host in _entries(documents, "hosts"):
        if faults.overflowing:
            return
        if racks and host.get("rack") is not None and (rack := str(host["rack"])) not in racks:
            message = f"{rack!r} is not among the racks; {suggest(rack, racks)}"
            document.report(faults, (*at, "rack"), message)
        for resource in raw_mapping(host, "used").keys() - raw_mapping(host, "capacity").keys():
            if not resource.startswith(HOST_PORT):
                document.report(faults, (*at, "used", resource), "has no capacity; add it there")
    offered = set()
    for document, at, offer in _entries(documents, "offers"):
        name = str(offer.get("host"))
        if name not in hosts and not faults.overflowing:
            document.report(faults, (*at, "host"), f"{name!r} is no host; {suggest(name, hosts)}")
        if (identity := (name, str(offer.get("image")))) in offered:
            document.report(faults, at, "this host already offers this image; keep one")
        offered.add(identity)
    _check_links(documents, hosts, faults)


def check_topologies(documents: list[Parsed], cluster_hosts: list[str], faults: Faults) -> None:
    """Without `cluster_hosts`, a misspelt host cannot be told from a switch and is accepted."""
    listed = _names(_entries(documents, "hosts"), faults)
    _names(_entries(documents, "racks"), faults)
    _check_links(documents, listed | set(cluster_hosts) if cluster_hosts else set(), faults)


def _check_links(documents: list[Parsed], hosts: set[str], faults: Faults) -> None:
    """Any name that is no host is a switch, so a typo shows only as a dead end or an island."""
    links = [
        (document, (*at, "between"), ends)
        for document, at, link in _entries(documents, "links")
        if len(ends := [str(end) for end in raw_list(link, "between")]) == 2
    ]
    specs = [raw_mapping(document.data, "spec") for document in documents]
    racks = [rack for _, _, rack in _entries(documents, "racks")]
    rack_switches = {CORE, *(str(rack.get("name")) for rack in racks if rack.keys() - {"name"})}
    declared = rack_switches | {str(name) for spec in specs for name in raw_list(spec, "switches")}
    degree = Counter(end for _, _, ends in links for end in ends)
    reachable = _reachable(
        hosts | rack_switches if len(rack_switches) > 1 else hosts, [ends for _, _, ends in links]
    )
    lookalikes = _Lookalikes(hosts, unlinked=hosts - degree.keys())
    joined: set[frozenset[str]] = set()
    for document, at, ends in links:
        if ends[0] == ends[1]:
            document.report(faults, at, f"joins {ends[0]!r} to itself; name two ends")
        elif frozenset(ends) in joined:
            document.report(faults, at, "these two are already linked; keep one link")
        elif hosts and ends[0] not in reachable:
            document.report(faults, at, "no host can reach this link; check both names")
        joined.add(frozenset(ends))
        for i, end in enumerate(ends):
            dead_end = degree[end] == 1 and end not in hosts and end not in declared
            if dead_end and not faults.overflowing and (meant := lookalikes.of(end)):
                advice = f"did you mean {meant!r}? If it is a switch, list it under switches"
                document.report(faults, (*at, i), f"{end!r} is no host and leads nowhere; {advice}")


def _reachable(starts: set[str], links: list[list[str]]) -> set[str]:
    neighbours: dict[str, list[str]] = {}
    for a, b in links:
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    reached = set(starts)
    frontier = starts
    while frontier:
        frontier = {b for a in frontier for b in neighbours.get(a, ())} - reached
        reached |= frontier
    return reached


class _Lookalikes:
    """Finds the host of which a name is probably a misspelling."""

    def __init__(self, hosts: set[str], unlinked: set[str]) -> None:
        # Each pattern of name keeps one host. One that no link mentions is the likelier meant.
        ranked = sorted(hosts, key=lambda host: (host not in unlinked, host), reverse=True)
        self._by_pattern = {self._pattern(host): host for host in ranked}

    @staticmethod
    def _pattern(name: str) -> str:
        """The name without case, punctuation and the values of its numbers."""
        return re.sub(r"\d+", "#", re.sub(r"[-_. #]", "", name.lower()))

    def of(self, name: str) -> str | None:
        pattern = self._pattern(name)
        if pattern in self._by_pattern:
            return self._by_pattern[pattern]
        for other, host in list(self._by_pattern.items())[:200]:
            scrambled = len(pattern) > 3 and sorted(pattern) == sorted(other)
            if scrambled or SequenceMatcher(None, pattern, other).ratio() > 0.85:
                return host
        return None
