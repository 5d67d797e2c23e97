"""`-o kubernetes`: a plan as manifests for `kubectl apply`."""

from collections.abc import Iterable

from chainfit.adapter import Manifest
from chainfit.model.chain import ChainKey
from chainfit.model.names import short_name
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration, Plan
from chainfit.model.platform import Platform
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.objects import FORMER, Identity, annotate, identity, is_shared
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.rendering.manifests import chain_objects
from chainfit_adapters.kubernetes.steering.selection import steering_of

RoutesByNamespace = dict[str, dict[str, dict[str, str]]]


class KubernetesRenderer:
    def __init__(self, settings: Settings) -> None:
        self.platform: Platform = KubernetesPlatform()

    def render(self, plan: Plan) -> list[Manifest]:
        # In the end state a shared instance has its size for all the chains of the plan.
        end = plan.before.with_chains(plan.placements)
        routes = _shared_routes(end.chains)
        rendered: set[tuple[str, Identity]] = set()
        manifests = []
        for key in (placement.key for placement in plan.placements):
            made = chain_objects(end.running[key], routes.get(key.namespace, {})).all()
            annotate(made[0], FORMER, "")  # kubectl would leave that of an unfinished change
            fresh = [item for item in made if (key.namespace, identity(item)) not in rendered]
            rendered.update((key.namespace, identity(item)) for item in fresh)
            manifests.append(Manifest(f"{_stem(key)}.yaml", fresh))
        digits = max(len(str(len(plan.migrations))), 3)
        for number, migration in enumerate(plan.migrations, 1):
            manifests.append(_moved(migration, f"{number:0{digits}}"))
        return manifests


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
