"""An adapter seen through a Topology."""

from typing import Any, cast

from chainfit.adapter import Adapter
from chainfit.files.topology import Overlay
from chainfit.model.snapshot import Snapshot


class _Overlaid:
    def __init__(self, adapter: Adapter, overlay: Overlay) -> None:
        self._adapter, self._overlay = adapter, overlay

    def observe(self) -> Snapshot:
        return self._overlay.over(self._adapter.observe())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._adapter, name)


def overlaid(adapter: Adapter, overlay: Overlay | None) -> Adapter:
    return adapter if overlay is None else cast(Adapter, _Overlaid(adapter, overlay))
