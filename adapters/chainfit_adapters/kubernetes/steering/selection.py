"""Chooses the steering that a chain asks for."""

from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes.steering.interface import Steering
from chainfit_adapters.kubernetes.steering.services import ServiceSteering


def steering_of(placement: Placement) -> Steering:
    return ServiceSteering(placement)
