"""Reading the project's stacks. A template is fetched again only when its stack has changed."""

from collections.abc import Iterable
from dataclasses import replace

from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.deployed import Resource, Stack
from chainfit_adapters.openstack.model.stored import NETWORK, Owner, record_in

GONE = "DELETE_COMPLETE"
_PAGE = 200


def stacks_of(owner: Owner, stacks: Iterable[Stack]) -> list[Stack]:
    """Oldest first. There are several if a template was handed to Heat more than once."""
    return [
        stack
        for stack in stacks
        if (stack.record and stack.record.owner == owner)
        or (stack.emptied and stack.name == owner.stack_name)
    ]


class Stacks:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._known: dict[str, tuple[object, Stack]] = {}

    def read(self) -> list[Stack]:
        """Oldest first."""
        project = self._api.project
        # An admin is shown every project's stacks unless it asks for one.
        listed = self._api.items("orchestration", "/stacks", "stacks", tenant=project, limit=_PAGE)
        entries = {
            entry["id"]: entry
            for entry in listed
            if entry.get("project", project) == project and entry["stack_status"] != GONE
        }
        ordered = sorted(entries.values(), key=lambda entry: (entry["creation_time"], entry["id"]))
        stacks = self._api.each(self._current, ordered)
        for gone in self._known.copy().keys() - entries.keys():
            self.forget(gone)
        return [stack for stack in stacks if stack]

    def forget(self, stack_id: str) -> None:
        """Call it after a write: Heat's timestamps cannot tell two within a second apart."""
        self._known.pop(stack_id, None)

    def _current(self, entry: Json) -> Stack | None:
        version = (entry["updated_time"], entry["stack_status"], entry.get("tags"))
        seen, stack = self._known.get(entry["id"], (None, None))
        if seen != version:
            stack = self._fetch(entry)
            if stack and not stack.busy:
                self._known[stack.id] = version, stack
        return stack

    def _fetch(self, entry: Json) -> Stack | None:
        tags = tuple(entry.get("tags") or ())
        stack = Stack(entry["id"], entry["stack_name"], entry["stack_status"], tags)
        template = self._api.find("orchestration", f"{stack.path}/template")
        if template is None:
            return None
        try:
            record = record_in(template)
        except ValueError as error:
            return replace(stack, fault=str(error))
        definitions = template.get("resources") or template.get("Resources") or {}
        if record is None:
            return replace(stack, definitions=dict.fromkeys(definitions))
        network = None
        if NETWORK in (template.get("parameters") or {}):
            shown = self._api.find("orchestration", stack.path, resolve_outputs=False)
            network = shown["stack"]["parameters"].get(NETWORK) if shown else None
        resources = self.resources(stack)
        return replace(
            stack, record=record, definitions=definitions, resources=resources, network=network
        )

    def resources(self, stack: Stack) -> dict[str, Resource]:
        found = self._api.find("orchestration", f"{stack.path}/resources") or {"resources": ()}
        return {
            entry["resource_name"]: Resource(
                entry["physical_resource_id"] or "", entry["resource_status"]
            )
            for entry in found["resources"]
        }
