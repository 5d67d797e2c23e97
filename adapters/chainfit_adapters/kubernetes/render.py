"""`-o kubernetes`: a plan as manifests for `kubectl apply`."""

from collections.abc import Iterable, Iterator

from chainfit.adapter import Manifest
from chainfit.model.chain import ChainKey
from chainfit.model.names import short_name
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration, Plan
from chainfit.model.platform import Platform
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.objects import (
    FORMER,
    Identity,
    annotate,
    identity,
    is_shared,
    name_of,
)
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.rendering.manifests import acts_as, chain_objects
from chainfit_adapters.kubernetes.rendering.stop_hooks import (
    add_stop_hook,
    stop_hook_for,
    stop_hook_of,
)
from chainfit_adapters.kubernetes.scheduling.facts import ClusterFacts
from chainfit_adapters.kubernetes.steering.selection import steering_of

RoutesByNamespace = dict[str, dict[str, dict[str, str]]]


class KubernetesRenderer:
    def __init__(self, settings: Settings) -> None:
        self.platform: Platform = KubernetesPlatform()

    def render(self, plan: Plan) -> list[Manifest]:
        """The moves come first, since they may make the room for the chains."""
        digits = max(len(str(len(plan.migrations))), 3)
        manifests = [
            _moved(migration, f"{number:0{digits}}")
            for number, migration in enumerate(plan.migrations, 1)
        ]
        manifests += _placed(plan)
        if isinstance(platform := plan.before.platform, KubernetesPlatform):
            for manifest in manifests:
                _add_stop_hooks(manifest, platform.facts)
        return manifests


def _placed(plan: Plan) -> Iterator[Manifest]:
    # In the end state a shared instance has its size for all the chains of the plan.
    end = plan.before.with_chains(plan.placements)
    routes = _shared_routes(end.chains)
    rendered: set[tuple[str, Identity]] = set()
    for key in (placement.key for placement in plan.placements):
        made = chain_objects(end.running[key], routes.get(key.namespace, {})).all()
        annotate(made[0], FORMER, "")  # kubectl would leave that of an unfinished change.
        fresh = [item for item in made if (key.namespace, identity(item)) not in rendered]
        rendered.update((key.namespace, identity(item)) for item in fresh)
        yield Manifest(f"{_stem(key)}.yaml", fresh)


def _add_stop_hooks(manifest: Manifest, facts: ClusterFacts) -> None:
    """Without a view of what runs, none is added: it might restart a pod that has none."""
    if facts.deployments is None:
        return
    for item in manifest.documents:
        if item["kind"] == "Deployment":
            live = facts.deployments.get((item["metadata"].get("namespace", ""), name_of(item)))
            hook: str | None = stop_hook_for(facts.kubelet_versions)
            if live and acts_as(live, item):
                hook = stop_hook_of(live["spec"]["template"])
            add_stop_hook(item["spec"]["template"], hook)


def _stem(key: ChainKey) -> str:
    return "_".join(filter(None, (key.namespace, short_name(key.name))))


def _shared_routes(chains: Iterable[Placement]) -> RoutesByNamespace:
    """For every chain, planned now or not: `kubectl apply` would drop a route that is left out."""
    routes: RoutesByNamespace = {}
    for placement in chains:
        if any(instance.shared for instance in placement.instances):
            known = routes.setdefault(placement.key.namespace, {})
            for item in filter(is_shared, steering_of(placement).objects(known).routes):
                known[item["metadata"]["name"]] = item["data"]
    return routes


def _moved(migration: Migration, number: str) -> Manifest:
    deployments = chain_objects(migration.placements[0], {}).deployments
    moved = [item for item in deployments if item["metadata"]["name"] == migration.instance]
    return Manifest(f"move-{number}-{migration.instance}.yaml", moved)
