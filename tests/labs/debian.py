"""Programs from Debian's packages, unpacked into the user's cache. Nothing is installed."""

import os
import subprocess
import tempfile
from pathlib import Path

from filelock import FileLock


def unpacked(package):
    """The folder that stands for / in the package's paths."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "debian-packages"
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / f"{package}.lock"):
        if not (cache / package).exists():
            with tempfile.TemporaryDirectory(dir=cache) as work:
                _unpack(package, Path(work))
                Path(work, "root").rename(cache / package)
    return cache / package


def _unpack(package, work):
    # A state folder of its own lets apt run without root, and leaves the system's as it is.
    (work / "lists/partial").mkdir(parents=True)
    apt = ["apt-get", "-q", f"-oDir::State::Lists={work}/lists", f"-oDir::Cache={work}"]
    _run([*apt, "update"], work)
    _run([*apt, "download", package], work)
    _run(["dpkg-deb", "-x", next(work.glob("*.deb")), "root"], work)


def _run(command, folder):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
