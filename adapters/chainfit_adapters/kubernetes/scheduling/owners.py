"""Tells chainfit's pods apart by the function that they run."""

from typing import NamedTuple

from chainfit.model.chain import Function, ServiceChain
from chainfit.model.names import short_name
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object


class Owner(NamedTuple):
    chain: str
    """As its label spells it. Empty for a shared instance."""
    function: str


def owner_of_pod(pod: Object) -> Owner | None:
    """None for the pods of others."""
    if not objects.is_labelled(pod):
        return None
    labels = objects.labels_of(pod)
    return Owner(labels.get(objects.CHAIN, ""), labels.get(objects.FUNCTION, ""))


def owner_of_function(chain: ServiceChain, function: Function) -> Owner:
    return Owner("" if function.shared else short_name(chain.key.name), function.name)
