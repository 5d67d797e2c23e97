"""Whatever happens in whatever order, the controller comes to rest with the cluster in order."""

import random

import pytest

from tests.builders import chain_document, function, host
from tests.controller.rig import Rig

HOSTS = 5
CHAINS = 7


def random_chain(rng, name):
    functions = [
        function(f"f{i}", rng.randint(1, 3), maxInstances=rng.randint(1, 3))
        for i in range(rng.randint(1, 2))
    ]
    if rng.random() < 0.3:
        functions.append(function("tap", "500m", shared=True))
    return chain_document(name, *functions, priority=rng.randint(0, 2))


def stir(rig, rng, conditions, platform):
    """One event: a chain is edited or removed, a host changes, or the controller does."""
    name = f"c{rng.randrange(CHAINS)}"
    event = rng.random()
    if event < 0.5:
        rig.declare(random_chain(rng, name))
    elif event < 0.6:
        (rig.folder / f"{name}.yaml").unlink(missing_ok=True)
    elif event < 0.9:
        conditions[rng.randrange(HOSTS)] = rng.choice([{}, {}, {"down": True}, {"draining": True}])
    else:
        rig.restart()
    hosts = (host(f"h{i}", 6, **condition) for i, condition in enumerate(conditions))
    rig.set_hosts(*hosts, **platform)


@pytest.mark.parametrize("seed", range(4))
def test_it_comes_to_rest_after_random_events(tmp_path, seed, caplog):
    rng = random.Random(seed)
    random.seed(seed)
    controller = {"makeRoom": True, "preempt": True}
    rig = Rig(tmp_path, *[6] * HOSTS, controller=controller)
    (rig.folder / ".keep").touch()
    conditions = [{}] * HOSTS
    platform = {"platform": "kubernetes"} if seed % 2 else {}
    for _ in range(25):
        stir(rig, rng, conditions, platform)
        rig.holding = rng.random() < 0.4
        rig.run(3)
        if not rig.holding:
            rig.let_go()
    rig.let_go()
    rig.run(40, step=5)
    rig.adapter.writes.clear()
    rig.run(10, step=100)

    assert rig.adapter.writes == []
    assert [record.message for record in caplog.records if record.exc_info] == []
    observed = rig.adapter.observe()
    assert all(used["cpu"] <= 6000 for used in observed.usage.values())
    states = rig.states()
    assert set(states.values()) <= {"running", "rejected", "degraded"}
    for placement, instance in observed.instances():
        where = observed.substrate.host_named[instance.host]
        name = placement.key.name
        if where.down:
            assert states[name] != "running"
        elif where.draining and states[name] == "running":
            assert "cannot leave" in rig.message(name)
