"""nftables through its JSON interface: expressions, and tables that are replaced atomically."""

import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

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


@dataclass
class Table:
    family: str
    name: str
    chains: dict[str, list[Rule]] = field(default_factory=dict)
    hooks: dict[str, Json] = field(default_factory=dict)
    sets: dict[str, Json] = field(default_factory=dict)
    """The contents of sets and counters outlast a replacement of the table."""
    counters: set[str] = field(default_factory=set)

    def chain(self, name: str, *rules: Rule) -> str:
        self.chains[name] = [rule for rule in rules if rule]
        return name

    def base_chain(self, name: str, hook: str, priority: int, *rules: Rule, **more: str) -> None:
        self.hooks[name] = {"type": "filter", "hook": hook, "prio": priority, **more}
        self.chain(name, *rules)

    def names_among(self, listed: list[Json]) -> set[str]:
        own = (self.family, self.name)
        return {entry["name"] for entry in listed if (entry["family"], entry["table"]) == own}

    def commands(self, present: set[str], present_sets: set[str]) -> list[Json]:
        """Those that replace the rules, given the chains and sets that the kernel has now."""
        table = {"family": self.family, "name": self.name}
        within = {"family": self.family, "table": self.name}
        return [
            {"add": {"table": table}},
            {"flush": {"table": table}},
            *(
                {"add": {"set": {**within, "name": n, **kind}}}
                for n, kind in self.sets.items()
                if n not in present_sets
            ),
            *({"add": {"counter": {**within, "name": name}}} for name in sorted(self.counters)),
            *(
                {"add": {"chain": {**within, "name": name, **self.hooks.get(name, {})}}}
                for name in self.chains
                if name not in present
            ),
            *(
                {"add": {"rule": {**within, "chain": name, "expr": rule}}}
                for name, rules in self.chains.items()
                for rule in rules
            ),
            *(
                {"delete": {"chain": {**within, "name": name}}}
                for name in sorted(present - self.chains.keys())
            ),
        ]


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


def replace(tables: Sequence[Table], former: Sequence[Table] | None = None) -> None:
    """In one transaction: a packet sees all of the old rules or all of the new.

    `former` are the same tables as they were last loaded, which saves asking the kernel.
    """
    if former is None:
        chains = _listed("chain")
        sets = _listed("set") if any(table.sets for table in tables) else []
        present = [(table.names_among(chains), table.names_among(sets)) for table in tables]
    else:
        present = [(set(table.chains), set(table.sets)) for table in former]
    pairs = zip(tables, present, strict=True)
    _run("--file", "-", commands=[c for table, names in pairs for c in table.commands(*names)])


def delete(family: str, name: str) -> None:
    """Adding it first makes this succeed where there is no such table."""
    table = {"table": {"family": family, "name": name}}
    _run("--file", "-", commands=[{"add": table}, {"delete": table}])


class Count(NamedTuple):
    packets: int
    bytes: int


def counters() -> dict[str, Count]:
    return {c["name"]: Count(c["packets"], c["bytes"]) for c in _listed("counter")}
