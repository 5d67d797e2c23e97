"""nftables through its JSON interface: expressions, and tables that are changed atomically."""

import subprocess
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson
from pyroute2.netlink import NLM_F_REQUEST
from pyroute2.netlink.nfnetlink.nftsocket import NFT_MSG_GETGEN, NFTSocket, nft_gen_msg

from chainfit.errors import PlatformError

Json = Any
Rule = list[Json]

ACCEPT: Json = {"accept": None}
DROP: Json = {"drop": None}
NOTRACK: Json = {"notrack": None}

_TIMEOUT_SECONDS = 60


def meta(key: str) -> Json:
    return {"meta": {"key": key}}


def ct(key: str) -> Json:
    return {"ct": {"key": key}}


def header(protocol: str, name: str) -> Json:
    return {"payload": {"protocol": protocol, "field": name}}


def match(left: Json, right: Json, operator: str = "==") -> Json:
    return {"match": {"op": operator, "left": left, "right": right}}


def one_of(values: Iterable[Json]) -> Json:
    return {"set": list(values)}


def assign(key: Json, value: Json) -> Json:
    return {"mangle": {"key": key, "value": value}}


def goto(chain: str) -> Json:
    return {"goto": {"target": chain}}


def jump(chain: str) -> Json:
    return {"jump": {"target": chain}}


def verdict_map(key: Json, verdicts: Iterable[tuple[Json, Json]]) -> Rule:
    """An empty rule if there are no verdicts, since nftables has no empty map."""
    pairs = list(verdicts)
    return [{"vmap": {"key": key, "data": one_of(pairs)}}] if pairs else []


def assign_by_map(target: Json, key: Json, values: Iterable[tuple[Json, Json]]) -> Rule:
    pairs = list(values)
    return [assign(target, {"map": {"key": key, "data": one_of(pairs)}})] if pairs else []


class VerdictMap(NamedTuple):
    key_type: str
    chains: dict[str | int, str]
    """For each key, the chain to go to."""


@dataclass
class Table:
    family: str
    name: str
    chains: dict[str, list[Rule]] = field(default_factory=dict)
    hooks: dict[str, Json] = field(default_factory=dict)
    sets: dict[str, Json] = field(default_factory=dict)
    """The contents of sets and counters outlast a replacement of the table."""
    counters: set[str] = field(default_factory=set)
    maps: dict[str, VerdictMap] = field(default_factory=dict)

    def chain(self, name: str, *rules: Rule) -> str:
        self.chains[name] = [rule for rule in rules if rule]
        return name

    def base_chain(self, name: str, hook: str, priority: int, *rules: Rule, **more: str) -> None:
        defaults = {"type": "filter", "policy": "accept"}
        self.hooks[name] = {**defaults, "hook": hook, "prio": priority, **more}
        self.chain(name, *rules)

    def named_map(
        self, name: str, key_type: str, key: Json, chains: Iterable[tuple[str | int, str]]
    ) -> Rule:
        """Goes to the key's chain. Unlike with `verdict_map`, a change sends only what differs."""
        if not (elements := dict(chains)):
            return []
        self.maps[name] = VerdictMap(key_type, elements)
        return [{"vmap": {"key": key, "data": f"@{name}"}}]

    def holds(self, listed: Json) -> bool:
        return (listed["family"], listed["table"]) == (self.family, self.name)

    def command(self, verb: str, kind: str, **fields: Json) -> Json:
        return {verb: {kind: {"family": self.family, "table": self.name, **fields}}}

    def each(self, verb: str, kind: str, names: Iterable[str]) -> list[Json]:
        return [self.command(verb, kind, name=name) for name in sorted(names)]

    def add_chain(self, name: str) -> Json:
        return self.command("add", "chain", name=name, **self.hooks.get(name, {}))


def _found(table: Table, chains: list[Json], sets: list[Json], maps: list[Json]) -> Table:
    """The kernel's table as it is once its chains and maps have been flushed."""
    return Table(
        table.family,
        table.name,
        chains={chain["name"]: [] for chain in chains if table.holds(chain)},
        sets={found["name"]: {} for found in sets if table.holds(found)},
        maps={found["name"]: VerdictMap(found["type"], {}) for found in maps if table.holds(found)},
    )


def _replacement(
    table: Table, chains: list[Json], sets: list[Json], maps: list[Json]
) -> list[Json]:
    """The commands that lead to `table` from any rules, given what the kernel has listed."""
    found = _found(table, chains, sets, maps)
    whole = {"table": {"family": table.family, "name": table.name}}
    other_policy = (
        chain["name"]
        for chain in filter(table.holds, chains)
        if chain["name"] in table.hooks
        and chain.get("policy") != table.hooks[chain["name"]]["policy"]
    )
    return [
        {"add": whole},
        {"flush": whole},
        *table.each("flush", "map", found.maps),
        *map(table.add_chain, other_policy),
        *_difference(table, found),
    ]


def _difference(table: Table, former: Table) -> list[Json]:
    """The commands that lead from `former` to `table`. A name keeps its hook or its type."""
    changed = [name for name, rules in table.chains.items() if rules != former.chains.get(name)]
    gone = former.chains.keys() - table.chains.keys()
    emptied = [name for name in (*changed, *gone) if former.chains.get(name)]
    gone_maps = former.maps.keys() - table.maps.keys()
    new_sets = sorted(table.sets.keys() - former.sets.keys())
    return [
        *(table.command("add", "set", name=name, **table.sets[name]) for name in new_sets),
        *table.each("add", "counter", table.counters - former.counters),
        *(table.add_chain(name) for name in changed if name not in former.chains),
        # Older kernels delete a chain with its device. Adding it lets the rest succeed on any.
        *table.each("add", "chain", (name for name in gone if "dev" in former.hooks.get(name, {}))),
        *table.each("flush", "chain", emptied),
        *(c for name in table.maps for c in _map_difference(table, name, former.maps.get(name))),
        *(
            table.command("add", "rule", chain=name, expr=rule)
            for name in changed
            for rule in table.chains[name]
        ),
        # A map is emptied first, so that its elements let go of the chains that are deleted.
        *table.each("flush", "map", (name for name in gone_maps if former.maps[name].chains)),
        *table.each("delete", "map", gone_maps),
        *table.each("delete", "chain", gone),
    ]


def _map_difference(table: Table, name: str, former: VerdictMap | None) -> Iterator[Json]:
    key_type, after = table.maps[name]
    if former is None:
        yield table.command("add", "map", name=name, type=key_type, map="verdict")
    before = former.chains if former else {}
    if before == after:
        return
    if stale := [key for key, chain in before.items() if chain != after.get(key)]:
        yield table.command("delete", "element", name=name, elem=stale)
    if new := [(key, goto(chain)) for key, chain in after.items() if chain != before.get(key)]:
        yield table.command("add", "element", name=name, elem=new)


def _run(*arguments: str, commands: list[Json] | None = None) -> bytes:
    """In the calling thread's network namespace."""
    text = orjson.dumps({"nftables": commands}) if commands else b""
    try:
        result = subprocess.run(
            ["nft", "--json", *arguments], input=text, capture_output=True, timeout=_TIMEOUT_SECONDS
        )
    except FileNotFoundError:
        raise PlatformError("nft is missing; install nftables") from None
    except subprocess.TimeoutExpired:
        raise PlatformError(f"nft did not finish in {_TIMEOUT_SECONDS} s") from None
    if result.returncode:
        raise PlatformError(f"nft failed: {result.stderr.decode(errors='replace').strip()[:500]}")
    return result.stdout


def _listed(kind: str) -> list[Json]:
    entries = orjson.loads(_run("--terse", "list", f"{kind}s"))["nftables"]
    return [entry[kind] for entry in entries if kind in entry]


def _generation() -> int:
    """The kernel raises it by one with each transaction in the namespace, whoever makes it."""
    with NFTSocket() as netlink:
        (answer,) = netlink.request_get(nft_gen_msg(), NFT_MSG_GETGEN, NLM_F_REQUEST)
        return int(answer.get_attr("NFTA_GEN_ID"))


def replace(tables: Sequence[Table]) -> None:
    """In one transaction: a packet sees all of the old rules or all of the new."""
    listed = (
        _listed("chain"),
        _listed("set") if any(table.sets for table in tables) else [],
        _listed("map") if any(table.maps for table in tables) else [],
    )
    _run("--file", "-", commands=[c for table in tables for c in _replacement(table, *listed)])


class Loader:
    """Keeps the same tables loaded in one namespace, by sending only what differs.

    It replaces them whole the first time, after a failure, and once anyone else has changed a rule
    in the namespace. Either way a load is one transaction.
    """

    def __init__(self) -> None:
        self._loaded: Sequence[Table] = ()
        self._generation: int | None = None

    def load(self, tables: Sequence[Table]) -> None:
        expected = self._generation
        self._generation = None
        generation = _generation()
        if generation != expected:
            replace(tables)
            generation += 1
        elif commands := self._changes(tables):
            _run("--file", "-", commands=commands)
            generation += 1
        self._loaded = tables
        self._generation = generation

    def _changes(self, tables: Sequence[Table]) -> list[Json]:
        pairs = zip(tables, self._loaded, strict=True)
        return [command for table, former in pairs for command in _difference(table, former)]


def delete(family: str, name: str) -> None:
    """Adding it first makes this succeed where there is no such table."""
    table = {"table": {"family": family, "name": name}}
    _run("--file", "-", commands=[{"add": table}, {"delete": table}])


class Count(NamedTuple):
    packets: int
    bytes: int


def counters() -> dict[str, Count]:
    return {c["name"]: Count(c["packets"], c["bytes"]) for c in _listed("counter")}
