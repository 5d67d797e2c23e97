"""Random clusters on the mock, where what a what-if predicts can really be done."""

import json
from random import Random

import chainfit
from chainfit.files.snapshots import write_inventory
from tests.builders import chain, cluster, function, host
from tests.cases import random_chain, random_cluster, some


def mock_of(snapshot, folder, edit=lambda spec: None):
    """A new mock adapter that runs what the snapshot does. `edit` may change its inventory."""
    inventory = write_inventory(snapshot)
    edit(inventory["spec"])
    path = folder / "cluster.json"
    path.write_text(json.dumps(inventory))
    return chainfit.connect(chainfit.Source("mock", inventories=(path,)), chainfit.Settings())


def plain_chain(chance, name):
    spec = chance.choice([{}, {}, {"spread": "host"}, {"survives": "host"}, {"survives": "rack"}])
    functions = (
        function(
            f"f{i}",
            f"{chance.randrange(300, 2500, 100)}m",
            perInstance={"memory": f"{chance.randint(1, 3)}Gi"},
            **some(chance, 0.3, minInstances=2),
            maxInstances=3,
        )
        for i in range(chance.randint(1, 3))
    )
    return chain(
        name, *functions, **spec, **some(chance, 0.3, balancer={"image": "lb", "cpu": "100m"})
    )


def random_site(seed, chains):
    """A cluster with up to that many chains, and one more chain. Odd seeds mix all features."""
    chance = Random(seed)
    if seed % 2:
        empty = random_cluster(chance, hosts=6)
        wanted = [random_chain(chance, f"c{n}", empty) for n in range(chains + 1)]
    else:
        memory = {"memory": "12Gi"}
        sizes = (chance.choice([4, 6, 8]) for _ in range(6))
        empty = cluster(
            *(host(f"h{i}", n, capacity=memory, rack=f"r{i % 3}") for i, n in enumerate(sizes))
        )
        wanted = [plain_chain(chance, f"c{n}") for n in range(chains + 1)]
    return chainfit.plan(empty, wanted[1:]).after, wanted[0]
