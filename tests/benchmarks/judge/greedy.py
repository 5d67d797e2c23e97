#!/usr/bin/env python3
"""The SFC-GT paper's baseline embedder in plain Python: the yardstick for traffic and speed.

usage: greedy.py INVENTORY TRACE > DECISIONS
"""

import heapq
import json
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path

from replay import amount, free_capacity, read_lines, usage_of


def decide(inventory, trace):
    free = free_capacity(inventory)
    rack_of = {h["name"]: h["rack"] for h in inventory["hosts"]}
    running, decisions = [], []
    for index, request in enumerate(trace):
        while running and running[0][0] <= request["arrive"]:
            for key, held in heapq.heappop(running)[2].items():
                free[key] += held
        decision = embed(request["chain"], dict(free), rack_of)
        decisions.append(decision)
        if decision["status"] == "placed":
            usage = usage_of(decision, rack_of, Counter())
            for key, need in usage.items():
                free[key] -= need
            heapq.heappush(running, (request["depart"], index, usage))
    return decisions


def embed(chain, free, rack_of):
    name, mbps = chain["metadata"]["name"], amount("bandwidth", chain["spec"]["bandwidth"])
    ranked = sorted(
        rack_of,
        key=lambda h: (
            -free[rack_of[h], "in"] - free[rack_of[h], "out"],
            rack_of[h],
            -free[h, "cpu"],
        ),
    )
    instances, last = [], None

    def ports(a, b):
        if a in (None, b):
            return []
        return [(a, "out"), (b, "in")] + (
            [(rack_of[a], "out"), (rack_of[b], "in")] if rack_of[a] != rack_of[b] else []
        )

    for f in chain["spec"]["functions"]:
        need = {"cpu": amount("cpu", f["cpu"])} | {
            k: amount(k, v) for k, v in f.get("perInstance", {}).items()
        }
        fits = [h for h in ranked if all(free.get((h, k), 0) >= v for k, v in need.items())]
        fits.sort(key=lambda h: (h != last, rack_of[h] != rack_of.get(last)))
        host = next((h for h in fits if all(free[p] >= mbps for p in ports(last, h))), None)
        if host is None:
            return {"name": name, "status": "rejected", "reason": f"no host for {f['name']}"}
        for p in ports(last, host):
            free[p] -= mbps
        for k, v in need.items():
            free[host, k] -= v
        instances.append(
            {
                "name": f["name"],
                "function": f["name"],
                "role": "function",
                "host": host,
                "resources": need,
            }
        )
        last = host
    links = [{"from": a["name"], "to": b["name"], "mbps": mbps} for a, b in pairwise(instances)]
    return {"name": name, "status": "placed", "instances": instances, "links": links}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    spec = json.loads(Path(sys.argv[1]).read_text())["spec"]
    for line in decide(spec, read_lines(Path(sys.argv[2]))):
        print(json.dumps(line))
