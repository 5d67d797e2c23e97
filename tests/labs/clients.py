"""kubectl and Helm, from conda-forge."""

import subprocess
from functools import cache
from pathlib import Path

_PACKAGES = ("kubernetes-client=1.34.3", "kubernetes-helm=4.2.0")


@cache
def client(name):
    """The path of `kubectl` or `helm`. The first call on a machine needs its network."""
    fetch = [Path(__file__).with_name("conda.sh"), *_PACKAGES]
    return Path(subprocess.check_output(fetch, text=True, timeout=600).strip(), name)
