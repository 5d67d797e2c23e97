"""The traits that pin servers without skipping Nova's filters.

Such a server's flavor requires a trait of its own, which only its host has.
"""

from collections.abc import Mapping

from chainfit.model.names import digest
from chainfit_adapters.openstack.model.deployed import Deployed, Server
from chainfit_adapters.openstack.model.hot import Definition, referred
from chainfit_adapters.openstack.model.stored import Owner

PIN_PREFIX = "CUSTOM_CHAINFIT_PIN_"


def pin_prefix(project: str, owner: Owner) -> str:
    """What the traits of one stack begin with. Traits are common to all projects."""
    return f"{PIN_PREFIX}{digest(project, owner.stack_name).upper()}_"


def new_pin(project: str, owner: Owner, server_resource: str) -> str:
    return pin_prefix(project, owner) + digest(server_resource).upper()


def pin_of(definitions: Mapping[str, Definition], server_resource: str) -> str | None:
    """The server's trait, or None if its availability zone pins it."""
    flavor = referred(definitions[server_resource]["properties"]["flavor"])
    specs = definitions[flavor]["properties"].get("extra_specs", {}) if flavor else {}
    traits = (key.removeprefix("trait:") for key in specs)
    return next((trait for trait in traits if trait.startswith(PIN_PREFIX)), None)


def pinned_servers(running: Deployed) -> dict[str, Server | None]:
    """The stack's traits, each with its server if Nova still has that."""
    return {
        trait: running.servers.get(name)
        for name, stored in running.record.servers.items()
        if (trait := pin_of(running.stack.definitions, stored.resource))
    }
