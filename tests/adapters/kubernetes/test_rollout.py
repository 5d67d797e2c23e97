import pytest

from chainfit_adapters.kubernetes.changing.rollout import NoRoomError, _refusal


@pytest.mark.parametrize(
    ("message", "no_room"),
    [
        ("0/1 nodes are available: 1 Insufficient cpu. no new claims to deallocate", True),
        ("pod has unbound immediate PersistentVolumeClaims", False),
    ],
)
def test_a_current_scheduler_is_understood(message, no_room):
    verdict = {"type": "PodScheduled", "reason": "Unschedulable", "message": message}
    refusal = _refusal({"metadata": {"name": "a"}}, {"status": {"conditions": [verdict]}})
    assert isinstance(refusal, NoRoomError) == no_room
