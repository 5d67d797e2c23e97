"""Steps that several lab tests take."""

import json
import subprocess
from contextlib import contextmanager

from chainfit import executor
from chainfit.model.plan import Migration
from chainfit.model.settings import Settings
from chainfit.planner import plan
from tests.adapters.kubernetes import samples

IMPATIENT = Settings.model_validate({"kubernetes": {"readyTimeout": "3s"}})
"""For changes that are meant to time out."""

NEVER_READY = "example.com/never-ready:1"


def chain(cluster, *functions, **fields):
    return samples.chain(*functions, namespace=cluster.namespace, **fields)


def planned(cluster, subject):
    (decision,) = plan(cluster.adapter().observe(), [subject]).decisions
    assert decision.placement, decision.rejection
    return decision


def applied(cluster, subject):
    """The placement, once its pods are seen to run as it says."""
    outcome = executor.apply(cluster.adapter(), [subject])
    assert not outcome.failures, outcome.failures
    (placement,) = outcome.plan.placements
    assert hosts_of(placement).items() <= cluster.running().items()
    return placement


def hosts_of(placement):
    return {instance.name: instance.host for instance in placement.instances}


def move_of(placement, name):
    """To the other of the nodes n1 and n2."""
    instance = placement.instance(name)
    (target,) = {"n1", "n2"} - {instance.host}
    moved = placement.with_instance(instance._replace(host=target))
    return Migration(placement.key, name, instance.host, target, (moved,))


def written(folder, *documents):
    file = folder / "chains.yaml"
    file.write_text("\n---\n".join(json.dumps(document.as_written()) for document in documents))
    return file


@contextmanager
def killed_at_the_end(command):
    """The process gets SIGKILL when the block is left."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
            assert process.poll() is None, "it ended before it could be killed"
        finally:
            process.kill()
