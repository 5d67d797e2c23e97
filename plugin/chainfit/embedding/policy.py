"""What a policy is, and where each one lives. A policy's module loads when it is first used."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from importlib import import_module

from chainfit.embedding.embedding import Embedding
from chainfit.embedding.request import Request

_POLICIES = {
    "adaptive": "adaptive.policy:Adaptive",
    "baseline": "policies.baseline:Baseline",
    "sfc-gt": "policies.sfc_gt:SfcGt",
    "masrn": "policies.masrn:Masrn",
    "bbe": "policies.bbe:Bbe",
    "mbbe": "policies.bbe:Mbbe",
    "minv": "policies.shape_first:Minv",
    "ranv": "policies.shape_first:Ranv",
    "exact": "policies.exact:Exact",
}


class Refusal(Exception):
    """The policy will not take this chain, for the reason in the message."""


class Policy(ABC):
    splits = False
    """Whether it ever gives a function more than its `minInstances`."""

    def prepare(self, requests: Iterable[Request]) -> None:  # noqa: B027
        """Sees all new chains of a plan before the first is embedded, to admit them jointly."""

    @abstractmethod
    def embed(self, request: Request) -> Embedding | None:
        """Leaves the ledger as it is. None if the chain does not fit."""


def policy_named(name: str) -> Policy:
    module, _, attribute = _POLICIES[name].partition(":")
    policy: Policy = getattr(import_module(f"chainfit.embedding.{module}"), attribute)()
    return policy
