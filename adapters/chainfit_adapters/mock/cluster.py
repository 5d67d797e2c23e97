"""The cluster that `--inventory` files describe: Inventories, kubectl dumps, or both."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from chainfit.adapter import renderer
from chainfit.errors import InputError
from chainfit.files.inventory import load_inventories
from chainfit.model.platform import Platform
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot

_FORMAT_OF = {"kubernetes": "kubernetes", "openstack": "heat"}


def read_cluster(paths: Iterable[Path], settings: Settings) -> Snapshot:
    paths = list(paths)
    substrate, running, platform_name, objects = load_inventories(paths)
    platform = (
        renderer(_FORMAT_OF[platform_name], settings).platform if platform_name else Platform()
    )
    if not objects:
        return Snapshot(substrate.as_one_graph(), running, platform)
    from chainfit_adapters.kubernetes.observing.snapshot import snapshot_from_objects

    try:
        dump = snapshot_from_objects(objects, settings)
    except InputError as error:
        raise InputError(
            f"{', '.join(map(str, paths))}: {fault}" for fault in error.faults
        ) from None
    warnings = dump.warnings
    if not any(item["kind"] == "Pod" for item in objects):
        warnings += ("the dump has no pods, so its nodes look empty",)
    substrate = replace(substrate, hosts=dump.substrate.hosts + substrate.hosts).as_one_graph()
    if platform_name in (None, dump.platform.name):
        platform = dump.platform  # It knows the dump's volumes, limits and the like.
    chains = dump.chains + running
    return replace(dump, substrate=substrate, chains=chains, platform=platform, warnings=warnings)
