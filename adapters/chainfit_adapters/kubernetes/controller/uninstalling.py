"""Keeps chains running when the CustomResourceDefinition is deleted.

Deleting it, as `kubectl delete -k` does, deletes every ServiceChain in the cluster. Whoever does
that means to remove chainfit, not to stop all traffic, so those chains are orphaned instead.
"""

from http import HTTPStatus

from chainfit_adapters.kubernetes.client.api import MADE, SERVICE_CHAIN, Api, Kind
from chainfit_adapters.kubernetes.objects import OURS, is_terminating
from chainfit_adapters.transfer import ApiError

DEFINITION = Kind(
    "CustomResourceDefinition", "apiextensions.k8s.io/v1", "customresourcedefinitions"
)
DEFINITION_NAME = f"{SERVICE_CHAIN.plural}.{SERVICE_CHAIN.api_version.partition('/')[0]}"


def is_uninstalling(api: Api) -> bool:
    try:
        definition = api.get(DEFINITION, "", DEFINITION_NAME)
    except ApiError as error:
        # The role of release 0.1.0 may not read it, and must still be able to delete chains.
        if error.status == HTTPStatus.FORBIDDEN:
            return False
        raise
    return definition is None or is_terminating(definition)


def orphan(api: Api, namespace: str, owner_uid: str) -> None:
    """Otherwise the garbage collector would remove the chain's objects with their owner."""
    made = [
        item for kind in MADE.values() for item in api.items(kind, namespace, labelSelector=OURS)
    ]
    for item in (*made, *api.budgets(namespace)):
        owners = item["metadata"].get("ownerReferences") or []
        others = [owner for owner in owners if owner["uid"] != owner_uid]
        if others != owners:
            api.merge(item, {"metadata": {"ownerReferences": others}})
