"""How long it takes to plan an edit of a running chain, beside placing that chain.

python -m tests.benchmarks.edits
"""

import time
from random import Random

from chainfit import Settings
from chainfit.planner import Planner
from tests.builders import chain, cluster, function, host
from tests.cases import SURGING
from tests.planner.steps import edited

CHAINS = 100
EDITS = {
    "more traffic": lambda wanted: wanted.with_spec(bandwidth=2 * wanted.spec.bandwidth),
    "a new image": lambda wanted: edited(wanted, "f1", image="v2"),
    "twice the CPU": lambda wanted: edited(wanted, "f1", cpu=2 * wanted.spec.function("f1").cpu),
}


def with_the_others(planner, wanted):
    return planner.place(wanted).placement


def alone(planner, wanted):
    with planner.bookings.trial():
        return planner.place(wanted).placement


def milliseconds_each(planner, chains, place=with_the_others):
    started = time.process_time()
    placements = [place(planner, wanted) for wanted in chains]
    took = 1000 * (time.process_time() - started) / len(chains)
    racks = planner.ledger.substrate.rack_named.keys()
    crossing = (link for p in filter(None, placements) for link in p.links)
    mbps = sum(link.bps for link in crossing if len(racks & set(link.path)) > 1) / 1e6 / len(chains)
    return f"{took:.1f} ms, {mbps:.0f} Mbps between racks"


def measure(hosts):
    chance = Random(1)
    entries = (
        host(
            f"h{i}", 16, used={"cpu": chance.randint(0, 8)}, rack=f"r{i // 20}", bandwidth="10Gbps"
        )
        for i in range(hosts)
    )
    planner = Planner(cluster(*entries, platform=SURGING), Settings(), explain=False)
    chains = [
        chain(f"c{n}", *(function(f"f{i}", chance.randint(1, 3), maxInstances=4) for i in range(5)))
        for n in range(CHAINS)
    ]
    print(f"{hosts} hosts, placing: {milliseconds_each(planner, chains)}")
    for name, edit in EDITS.items():
        changed = list(map(edit, chains))
        print(f"  {name}, one chain at a time: {milliseconds_each(planner, changed, alone)}")
        with planner.bookings.trial():
            print(f"  {name}, all in one plan: {milliseconds_each(planner, changed)}")


if __name__ == "__main__":
    measure(200)
    measure(5000)
