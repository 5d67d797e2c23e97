"""`-o heat`: a template for each stack, and the migrations as commands."""

import shlex
from typing import Any

from chainfit.adapter import Manifest
from chainfit.errors import InputError
from chainfit.model.document import API_VERSION
from chainfit.model.plan import Migration, Plan
from chainfit.model.settings import Settings
from chainfit_adapters.openstack.model.pins import pin_of
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.stacks import chain_template, shared_template
from chainfit_adapters.openstack.rendering.template import Template

_AFTERWARDS = "Apply each moved chain again: until then its traffic is steered to the former hosts."


class HeatRenderer:
    def __init__(self, settings: Settings) -> None:
        self.platform = OpenStackPlatform(settings=settings.openstack)

    def render(self, plan: Plan) -> list[Manifest]:
        observed = plan.before.platform
        platform = observed if isinstance(observed, OpenStackPlatform) else self.platform
        shared: dict[Owner, Template] = {}
        for placement in plan.placements:
            for instance in placement.instances:
                if instance.shared:
                    template = shared_template(placement.chain, instance, platform)
                    shared.setdefault(template.record.owner, template)
        chains = [chain_template(placement, platform) for placement in plan.placements]
        templates = [*shared.values(), *chains]
        if platform.settings.pin == "trait" and any(t.new_servers for t in templates):
            raise InputError(
                "a template cannot put a pin's trait on a host; use apply, or set pin: zone"
            )
        manifests = [
            Manifest(f"{_stack_name(template.record.owner, platform)}.yaml", [template.document])
            for template in templates
        ]
        if plan.migrations:
            hosts = plan.before.substrate.host_named
            restored = [_enabling(n) for n in plan.restored_hosts if not hosts[n].schedulable]
            document = {
                "apiVersion": API_VERSION,
                "kind": "Migrations",
                **({"restoredHosts": restored} if restored else {}),
                "migrations": [_step(migration, platform) for migration in plan.migrations],
                "releasedHosts": list(plan.released_hosts),
                **({"afterwards": _AFTERWARDS} if platform.settings.steering else {}),
            }
            manifests.append(Manifest("migrations.yaml", [document]))
        return manifests


def _stack_name(owner: Owner, platform: OpenStackPlatform) -> str:
    running = platform.cloud.deployed.get(owner)
    return running.stack.name if running else owner.stack_name


def _enabling(host: str) -> dict[str, str]:
    command = ["openstack", "compute", "service", "set", "--enable", host, "nova-compute"]
    return {"host": host, "command": shlex.join(command)}


def _step(migration: Migration, platform: OpenStackPlatform) -> dict[str, Any]:
    running = platform.cloud.deployed.get(Owner.moved_by(migration))
    found = running.servers.get(migration.instance) if running else None
    server = found.id if found else migration.instance
    command = ["openstack", "--os-compute-api-version=2.30", "server", "migrate"]
    command += ["--live-migration", f"--host={migration.target}", "--wait", server]
    stored = running.record.servers.get(migration.instance) if running else None
    trait = pin_of(running.stack.definitions, stored.resource) if running and stored else None
    return {
        "chain": str(migration.chain),
        "instance": migration.instance,
        "server": server,
        "from": migration.source,
        "to": migration.target,
        **({"targetNeedsTrait": trait} if trait else {}),
        "command": shlex.join(command),
    }
