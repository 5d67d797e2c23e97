"""Places service function chains on Kubernetes and OpenStack, splitting them to fit.

The names exported here are the public Python API. Everything else may change.
"""

from chainfit.adapter import Adapter, Source, connect
from chainfit.consolidation import consolidate
from chainfit.errors import ChainfitError, InputError, PlatformError
from chainfit.executor import apply, delete
from chainfit.files.loading import load_chains, load_settings, parse_chain
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import plan

__all__ = [
    "Adapter",
    "ChainKey",
    "ChainfitError",
    "InputError",
    "Plan",
    "PlatformError",
    "ServiceChain",
    "Settings",
    "Snapshot",
    "Source",
    "apply",
    "connect",
    "consolidate",
    "delete",
    "load_chains",
    "load_settings",
    "parse_chain",
    "plan",
]
