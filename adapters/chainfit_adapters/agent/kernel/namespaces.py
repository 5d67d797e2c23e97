"""Network namespaces: entering them, finding those of pods, and making ones that outlive us."""

import ctypes
import os
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

_CLONE_FS = 0x200
_CLONE_NEWNS = 0x20000
_CLONE_NEWNET = 0x40000000
_MS_BIND = 0x1000
_MNT_DETACH = 2
_OWN = "/proc/thread-self/ns/net"
_POD_CGROUP = re.compile(r"pod([0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12})")
_START_TIME_FIELD = 19
"""In /proc/PID/stat, counted from the field after the command's name."""

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


@contextmanager
def _opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class Namespace(NamedTuple):
    path: str
    inode: int
    """Guards against a path under /proc whose process id has passed to another process."""

    @classmethod
    def at(cls, path: str | Path) -> "Namespace":
        return cls(str(path), os.stat(path).st_ino)

    def exists(self) -> bool:
        with suppress(OSError):
            return os.stat(self.path).st_ino == self.inode
        return False

    @contextmanager
    def opened(self) -> Iterator[int]:
        with _opened(self.path) as descriptor:
            if os.fstat(descriptor).st_ino != self.inode:
                raise FileNotFoundError(f"the network namespace at {self.path} has ended")
            yield descriptor

    @contextmanager
    def entered(self) -> Iterator[None]:
        """For this thread only. Sockets and programs that it starts meanwhile stay inside."""
        with _opened(_OWN) as own, self.opened() as other:
            _checked(_libc.setns(other, _CLONE_NEWNET))
            try:
                yield
            finally:
                _checked(_libc.setns(own, _CLONE_NEWNET))


class Host:
    """The node, seen from the agent's container through one of the node's own processes."""

    def __init__(self, pid: int = 1) -> None:
        self._process = Path(f"/proc/{pid}")
        self._pods: dict[str, Namespace] = {}

    def path(self, on_node: Path) -> Path:
        return self._process / "root" / on_node.relative_to("/")

    def set_sysctls(self, values: Mapping[str, int]) -> None:
        """Those under net/, of the thread's namespace. A container's own /proc/sys is read-only."""
        for name, value in values.items():
            with suppress(FileNotFoundError):  # as for IPv6 on a kernel without it
                self.path(Path("/proc/sys/net", name)).write_text(str(value))

    def create_namespace(self, on_node: Path) -> Namespace:
        """A bind mount among the node's own keeps it alive while no agent runs."""

        def create() -> None:
            _checked(_libc.unshare(_CLONE_NEWNET))
            on_node.touch()
            _checked(_libc.mount(_OWN.encode(), bytes(on_node), None, _MS_BIND, None))

        self._among_node_mounts(create)
        return Namespace.at(self.path(on_node))

    def find_namespace(self, on_node: Path) -> Namespace | None:
        with suppress(FileNotFoundError):
            if self.path(on_node).stat().st_dev == os.stat(_OWN).st_dev:
                return Namespace.at(self.path(on_node))
        return None

    def delete_namespace(self, on_node: Path) -> None:
        self._among_node_mounts(lambda: _libc.umount2(bytes(on_node), _MNT_DETACH))
        self.path(on_node).unlink(missing_ok=True)

    def _among_node_mounts(self, work: Callable[[], object]) -> None:
        """Uses a thread of its own, whose changed namespaces end with it."""

        def run() -> None:
            with _opened(f"{self._process}/ns/mnt") as mounts:
                _checked(_libc.unshare(_CLONE_FS))
                _checked(_libc.setns(mounts, _CLONE_NEWNS))
            work()

        with ThreadPoolExecutor(1) as thread:
            thread.submit(run).result()

    def pod_namespaces(self, uids: set[str]) -> dict[str, Namespace]:
        """Of those pods that have one by now. This works with any container runtime."""
        self._pods = {uid: found for uid, found in self._pods.items() if found.exists()}
        if missing := uids - self._pods.keys():
            self._pods |= _find_pods(missing)
        return {uid: self._pods[uid] for uid in uids & self._pods.keys()}


def _find_pods(uids: set[str]) -> dict[str, Namespace]:
    """A pod's oldest process is its sandbox. A later one may have made a namespace of its own."""
    processes = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):  # it has ended
            found = _POD_CGROUP.search(Path(f"/proc/{pid}/cgroup").read_text())
            if found and (uid := found[1].replace("_", "-")) in uids:
                fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
                started = int(fields[_START_TIME_FIELD])
                processes.append((started, uid, Namespace.at(f"/proc/{pid}/ns/net")))
    # The runtime's own helpers are in the pod's cgroup too, but in the node's namespace.
    node = os.stat(_OWN).st_ino
    newest_first = sorted(processes, reverse=True)
    return {uid: namespace for _, uid, namespace in newest_first if namespace.inode != node}
