"""Chooses the steering that a chain asks for."""

from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes.steering.interface import Steering
from chainfit_adapters.kubernetes.steering.services import ServiceSteering
from chainfit_adapters.kubernetes.steering.transparent import TransparentSteering


def steering_of(placement: Placement) -> Steering:
    if placement.chain.spec.is_transparent:
        return TransparentSteering(placement)
    return ServiceSteering(placement)
