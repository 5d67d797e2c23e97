import pytest

from chainfit_adapters.kubernetes.observing.refusals import refusal_of


@pytest.mark.parametrize(
    ("message", "is_refusal"),
    [
        ("0/1 nodes are available: 1 Insufficient cpu. no new claims to deallocate", True),
        ("0/2 nodes are available: 1 node(s) had volume node affinity conflict", True),
        ("pod has unbound immediate PersistentVolumeClaims", False),
        ('0/2 nodes are available: persistentvolumeclaim "rules" not found', False),
    ],
)
def test_only_what_another_node_could_cure_is_a_refusal(message, is_refusal):
    verdict = {"type": "PodScheduled", "reason": "Unschedulable", "message": message}
    refusal = refusal_of({"metadata": {}, "status": {"conditions": [verdict]}})
    assert bool(refusal) == is_refusal
