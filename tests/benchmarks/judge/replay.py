#!/usr/bin/env python3
"""Replay decisions against their trace, sharing no code with the planner, and print the figures.

Covers fixed-order serial chains of unshared functions on a JSON inventory.
Exits 1 at the first decision that breaks a rule.
"""

import argparse
import heapq
import json
import math
import re
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

Doc = dict[str, Any]
Usage = dict[tuple[str, str], float]
SUFFIXES = {"": 1, "m": 1e-3, "Mi": 2**20, "Gi": 2**30, "Mbps": 1, "Gbps": 1000}
ROUNDING_MBPS = 0.05


class Violation(Exception):
    """A decision that the substrate could not carry, or that is not the chain asked for."""


def require(holds: bool, message: str) -> None:
    if not holds:
        raise Violation(message)


def amount(resource: str, text: object) -> int:
    """Millicores for cpu, Mbps for bandwidth, otherwise bytes or a count."""
    match = re.fullmatch(r"([\d.]+)([A-Za-z]*)", str(text))
    if match is None:
        raise ValueError(f"unreadable quantity {text!r}")
    return round(float(match[1]) * SUFFIXES[match[2]] * (1000 if resource == "cpu" else 1))


def wire(a: str, b: str) -> tuple[str, str]:
    return f"link {min(a, b)}/{max(a, b)}", "bandwidth"


def free_capacity(inventory: Doc) -> Usage:
    free: Usage = {}
    for host in inventory["hosts"]:
        for resource, total in host["capacity"].items():
            used = amount(resource, host.get("used", {}).get(resource, 0))
            free[host["name"], resource] = (amount(resource, total) - used) * host.get(
                "schedulable", True
            )
    ports = [(host["name"], host.get("bandwidth")) for host in inventory["hosts"]]
    ports += [(rack["name"], rack.get("uplink")) for rack in inventory.get("racks", [])]
    for name, speed in ports:
        free[name, "out"] = free[name, "in"] = amount("bandwidth", speed) if speed else math.inf
    for link in inventory.get("links", []):
        if link.get("duplex") != "half":
            raise ValueError("only half-duplex links are replayed")
        free[wire(*link["between"])] = amount("bandwidth", link["bandwidth"])
    return free


def check_shape(spec: Doc, decision: Doc) -> None:
    """The instances add up to the functions asked for, and the traffic visits them in order."""
    instances = decision["instances"]
    require(len({i["name"] for i in instances}) == len(instances), "two instances share a name")
    if spec.get("spread") == "host":
        require(len({i["host"] for i in instances}) == len(instances), "two instances share a host")
    expected: Counter[tuple[str, str]] = Counter()
    mbps = float(amount("bandwidth", spec["bandwidth"]))
    senders: list[Doc] = []

    def connect(pairs: list[tuple[Doc, Doc]]) -> None:
        expected.update({(a["name"], b["name"]): mbps / len(pairs) for a, b in pairs})

    for function in spec["functions"]:
        name, cpu = function["name"], amount("cpu", function["cpu"])
        if "bandwidth" in function:
            mbps = amount("bandwidth", function["bandwidth"])
        own = [i for i in instances if i["function"] == name]
        stage = [i for i in own if i["role"] == "function"]
        balancers = [i for i in own if i["role"] == "balancer"]
        count = len(stage)
        require(
            function.get("minInstances", 1) <= count <= function.get("maxInstances", 1),
            f"{name}: {count} instances",
        )
        require(all(i["resources"]["cpu"] * count >= cpu for i in stage), f"{name}: too little cpu")
        for resource, each in function.get("perInstance", {}).items():
            enough = all(i["resources"].get(resource, 0) >= amount(resource, each) for i in stage)
            require(enough, f"{name}: too little {resource}")
        balanced = "balancer" in spec and count > 1 and count != len(senders)
        require(len(balancers) == balanced, f"{name}: {len(balancers)} balancers")
        if balanced:
            require(
                balancers[0]["resources"]["cpu"] >= amount("cpu", spec["balancer"]["cpu"]),
                f"{name}: starved balancer",
            )
            connect([(sender, balancers[0]) for sender in senders])
            connect([(balancers[0], receiver) for receiver in stage])
        elif "balancer" in spec and count == len(senders):
            connect(list(zip(senders, stage, strict=True)))
        else:
            connect([(sender, receiver) for sender in senders for receiver in stage])
        senders, mbps = stage, mbps * function.get("trafficRatio", 1)

    links = {(link["from"], link["to"]): link["mbps"] for link in decision["links"]}
    require(
        links.keys() == expected.keys(), f"wrong links: {sorted(links.keys() ^ expected.keys())}"
    )
    require(
        all(abs(links[k] - expected[k]) <= ROUNDING_MBPS for k in links), "wrong link bandwidth"
    )


def usage_of(
    decision: Doc, rack_of: dict[str, str], totals: Counter[str], wired: bool = False
) -> Usage:
    usage: Counter[tuple[str, str]] = Counter()
    host_of = {i["name"]: i["host"] for i in decision["instances"]}
    for instance in decision["instances"]:
        totals[instance["role"]] += 1
        usage.update({(instance["host"], k): v for k, v in instance["resources"].items() if v})
    for link in decision["links"]:
        a, b, mbps = host_of[link["from"]], host_of[link["to"]], link["mbps"]
        if a != b:
            totals["host_mbps"] += mbps
            usage.update({(a, "out"): mbps, (b, "in"): mbps})
        if a != b and wired:
            path = link["path"]
            require(path[:1] + path[-1:] == [a, b], f"path {path} does not join {a} and {b}")
            for hop in pairwise(path):
                usage[wire(*hop)] += mbps
        if rack_of[a] != rack_of[b]:
            totals["rack_mbps"] += mbps
            usage.update({(rack_of[a], "out"): mbps, (rack_of[b], "in"): mbps})
    return dict(usage)


def chain_cpu(request: Doc) -> int:
    return sum(amount("cpu", f["cpu"]) for f in request["chain"]["spec"]["functions"])


def pooled(free_cpu: float, trace: list[Doc]) -> list[Doc]:
    """The requests admitted, first come first served, if all CPU were one host with no network."""
    admitted: list[Doc] = []
    running: list[tuple[float, int]] = []
    for request in trace:
        while running and running[0][0] <= request["arrive"]:
            free_cpu += heapq.heappop(running)[1]
        if (cpu := chain_cpu(request)) <= free_cpu:
            free_cpu -= cpu
            heapq.heappush(running, (request["depart"], cpu))
            admitted.append(request)
    return admitted


def book(free: Usage, usage: Usage, sign: int = 1) -> None:
    for key, need in usage.items():
        require(key in free, f"{key[0]} has no {key[1]}")
        free[key] -= sign * need
        require(free[key] >= -ROUNDING_MBPS, f"{key[0]} is out of {key[1]}")


def move(free: Usage, decision: Doc, migration: Doc, rack_of: dict[str, str]) -> None:
    """Moves an instance of a running chain on racks, and its traffic with it."""
    instance = next(i for i in decision["instances"] if i["name"] == migration["instance"])
    require(instance["host"] == migration["from"], f"{instance['name']} is not where it moves from")
    book(free, usage_of(decision, rack_of, Counter()), -1)
    instance["host"] = migration["to"]
    book(free, usage_of(decision, rack_of, Counter()))


def replay(inventory: Doc, trace: list[Doc], decisions: list[Doc]) -> dict[str, float]:
    require(len(trace) == len(decisions), f"{len(decisions)} decisions for {len(trace)} requests")
    free = free_capacity(inventory)
    rack_of = {host["name"]: host.get("rack", "") for host in inventory["hosts"]}
    reference = pooled(sum(v for (_, resource), v in free.items() if resource == "cpu"), trace)
    totals: Counter[str] = Counter()
    wired = "links" in inventory
    departures: list[tuple[float, str]] = []
    running: dict[str, Doc] = {}
    for index, (request, decision) in enumerate(zip(trace, decisions, strict=True)):
        while departures and departures[0][0] <= request["arrive"]:
            leaving = running.pop(heapq.heappop(departures)[1])
            book(free, usage_of(leaving, rack_of, Counter(), wired), -1)
        name, spec = request["chain"]["metadata"]["name"], request["chain"]["spec"]
        require(decision["name"] == name, f"decision {index} is not for {name}")
        if decision["status"] != "placed":
            require(bool(decision.get("reason")), f"{name}: rejected with no reason")
            continue
        try:
            check_shape(spec, decision)
            for migration in decision.get("migrations", ()):
                require(not wired, "moves are replayed on racks only")
                require(migration["chain"] in running, f"{migration['chain']} does not run")
                move(free, running[migration["chain"]], migration, rack_of)
            book(free, usage_of(decision, rack_of, totals, wired))
        except Violation as violation:
            raise Violation(f"{name}: {violation}") from None
        running[name] = decision
        heapq.heappush(departures, (request["depart"], name))
        totals.update(placed=1, asked_functions=len(spec["functions"]), cpu=chain_cpu(request))

    offered_cpu, placed = sum(map(chain_cpu, trace)), max(totals["placed"], 1)
    return {
        "accepted": totals["placed"] / len(trace),
        "accepted_pooled": len(reference) / len(trace),
        "cpu_admitted": totals["cpu"] / offered_cpu,
        "cpu_admitted_pooled": sum(map(chain_cpu, reference)) / offered_cpu,
        "instances_per_function": totals["function"] / max(totals["asked_functions"], 1),
        "mbps_between_hosts_per_chain": totals["host_mbps"] / placed,
        "mbps_between_racks_per_chain": totals["rack_mbps"] / placed,
    }


def read_lines(path: Path) -> list[Doc]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("inventory", "trace", "decisions"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    try:
        inventory = json.loads(args.inventory.read_text())["spec"]
        figures = replay(inventory, read_lines(args.trace), read_lines(args.decisions))
    except Violation as violation:
        sys.exit(f"invalid: {violation}")
    print(json.dumps({name: round(value, 4) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
