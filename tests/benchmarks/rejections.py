"""How long a rejection takes with its reason and advice, on 5,000 hosts that are nearly full.

python -m tests.benchmarks.rejections
"""

import time
from random import Random

from chainfit import Settings
from chainfit.planner import Planner
from tests.builders import chain, cluster, function, host

HOSTS = 5000


def functions(*cpus, **fields):
    return (function(f"f{i}", cpu, **fields) for i, cpu in enumerate(cpus))


ENDS = {"ingress": {"at": ["r0"]}, "egress": {"at": ["r99"]}}
REJECTED = {
    "too large for any host": chain("c", *functions(2, 9, 1, 2)),
    "too large even if split": chain("c", *functions(2, 40, 1, maxInstances=4)),
    "too large, with end points": chain("c", *functions(2, 9, 1, 2), **ENDS),
    "memory": chain("c", *functions(1, 1, 1, perInstance={"memory": "99Gi"})),
    "bandwidth": chain("c", *functions(3, 3, 3), bandwidth="40Gbps"),
    "maxHops": chain("c", *functions(3, 3, 3), maxHops=1),
    "selector": chain("c", *functions(1, 1, hostSelector={"gpu": "yes"})),
}


def nearly_full():
    chance = Random(1)
    hosts = (
        host(
            f"h{i}",
            16,
            capacity={"memory": "64Gi"},
            used={"cpu": f"{chance.randint(11000, 14000)}m"},
            rack=f"r{i // 20}",
            bandwidth="25Gbps",
        )
        for i in range(HOSTS)
    )
    planner = Planner(cluster(*hosts), Settings(), explain=False)
    for number in range(1000):
        planner.place(chain(f"running-{number}", *functions(1, "500m", "1500m")))
    return planner.snapshot()


if __name__ == "__main__":
    planner = Planner(nearly_full(), Settings())
    planner.place(REJECTED["maxHops"])  # loads SciPy
    for name, wanted in REJECTED.items():
        started = time.process_time()
        rejection = planner.place(wanted).rejection
        print(f"{name}: {time.process_time() - started:.2f} s; {rejection.remedy}")
