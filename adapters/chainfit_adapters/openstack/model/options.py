"""The `openstack:` options that hold for one function's servers."""

import json

from chainfit.model.chain import ServiceChain, Workload
from chainfit.model.names import digest
from chainfit.model.openstack import FlowClassifier, OpenStackOptions

_NONE = OpenStackOptions()


def options_for(chain: ServiceChain, workload: Workload) -> OpenStackOptions:
    common, own = chain.spec.openstack, workload.openstack
    if common is None or own is None:
        return common or own or _NONE
    stated = {name: value for name, value in own if value}
    if own.dedicated_cpus is not None:
        stated["dedicated_cpus"] = own.dedicated_cpus
    stated["metadata"] = common.metadata | own.metadata
    stated["extra_specs"] = common.extra_specs | own.extra_specs
    return common.model_copy(update=stated)


def fingerprint(chain: ServiceChain, workload: Workload) -> str:
    """Stacks store it, so it may depend only on what the user wrote."""
    written = options_for(chain, workload).as_written()
    written.pop("flowClassifiers", None)
    written.pop("symmetric", None)
    if not written.get("dedicatedCpus"):
        written.pop("dedicatedCpus", None)
    return digest(workload.image, json.dumps(written, sort_keys=True))


def classifiers_of(chain: ServiceChain) -> tuple[FlowClassifier, ...]:
    return (chain.spec.openstack or _NONE).flow_classifiers


def is_symmetric(chain: ServiceChain) -> bool:
    return (chain.spec.openstack or _NONE).symmetric or bool(chain.spec.return_bandwidth)


def with_traffic_of(
    chain: ServiceChain, other: ServiceChain, classifiers: tuple[FlowClassifier, ...]
) -> ServiceChain:
    """`chain` with these classifiers, steering replies if and only if `other` does."""
    symmetric = is_symmetric(other)
    update = {"flow_classifiers": classifiers, "symmetric": symmetric}
    return chain.with_spec(
        openstack=(chain.spec.openstack or _NONE).model_copy(update=update),
        return_bandwidth=chain.spec.return_bandwidth if symmetric else 0,
    )
