"""What the rest of the adapter asks of a way of steering traffic."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from chainfit.model.placement import Instance, Placement
from chainfit_adapters.kubernetes.objects import Identity, Object

Routes = Mapping[str, str]
"""The data of an instance's ConfigMap: a route for each of the instance's chains."""


class SteeringObjects(NamedTuple):
    routes: list[Object]
    """ConfigMaps that pods need in order to start. They are written before the Deployments."""
    switches: list[Object]
    """Objects that send traffic to pods, the entries first.

    They are changed only once the pods are ready, from the last to the first. One that is new and
    is no entry carries no traffic yet, and is created before the pods.
    """


class Steering(ABC):
    """The steering of one placement. It only computes: it never talks to a cluster."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement

    @abstractmethod
    def objects(self, existing: Mapping[str, Routes]) -> SteeringObjects:
        """`existing` has the routes of shared instances, which keep those of other chains."""

    @abstractmethod
    def entry_names(self) -> list[Identity]:
        """The switches that let traffic into the chain. There is at least one."""

    @abstractmethod
    def switch_names(self) -> list[Identity]:
        """All the switches. The chain carries traffic only while each of them exists."""

    @abstractmethod
    def variables(self, instance: Instance) -> dict[str, str]:
        """More environment variables for the instance, named without the prefix CHAINFIT_."""

    @abstractmethod
    def add_to_pod(self, instance: Instance, template: Object) -> None:
        """Adds to the pod template. Whenever the additions change, the pod restarts."""

    @property
    @abstractmethod
    def drain_seconds(self) -> float:
        """The longest that a pod runs on after it was labelled as draining."""

    def is_drained(self, pod: Object) -> bool:
        """Whether a draining pod is known to have no traffic left, so that it may stop early."""
        return False
