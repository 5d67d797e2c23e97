"""The time of `outage`, `capacity` and `status` as whole commands, on a large cluster.

python -m tests.benchmarks.whatif
"""

import json
import tempfile
from pathlib import Path
from random import Random

from chainfit import Settings
from chainfit.files.snapshots import write_inventory
from chainfit.planner import Planner
from tests.benchmarks.processes import CHAINFIT, measure
from tests.builders import chain, chain_document, cluster, function, host


def busy_cluster(hosts=1000, chains=2000, seed=1):
    """Racks of 20 hosts. Chains of three to five functions take about 70% of the CPU."""
    chance = Random(seed)
    entries = [
        host(f"h{i}", 16, capacity={"memory": "64Gi"}, rack=f"r{i // 20}", bandwidth="10Gbps")
        for i in range(hosts)
    ]
    racks = [{"name": f"r{i}", "uplink": "40Gbps"} for i in range(hosts // 20)]
    planner = Planner(cluster(*entries, racks=racks), Settings(), explain=False)
    for number in range(chains):
        functions = (
            function(
                f"f{i}",
                f"{chance.randrange(300, 2600, 100)}m",
                perInstance={"memory": f"{chance.randint(1, 4)}Gi"},
                minInstances=chance.choice([1, 1, 1, 1, 2]),
                maxInstances=3,
            )
            for i in range(chance.randint(3, 5))
        )
        assert planner.place(chain(f"c{number}", *functions)).placement
    return planner.snapshot()


def main(folder):
    inventory = folder / "cluster.json"
    inventory.write_text(json.dumps(write_inventory(busy_cluster())))
    model = folder / "chain.json"
    model.write_text(json.dumps(chain_document("new", function("a", 2), function("b", 3))))
    for title, arguments in {
        "status -o json": ["status", "-o", "json"],
        "status -o html": ["status", "-o", "html"],
        "outage of one rack": ["outage", "r0", "-o", "json"],
        "outage without names": ["outage", "-o", "json"],
        "capacity": ["capacity", model, "-o", "json"],
    }.items():
        run = measure(*CHAINFIT, *arguments, "--inventory", inventory)
        figures = f"{run.cpu_seconds:5.1f} s {run.megabytes:5.0f} MB"
        print(f"{title:24} {figures}, {len(run.output) / 1e6:.1f} MB of output", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
