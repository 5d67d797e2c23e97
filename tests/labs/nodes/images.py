"""Container images made from Debian 12's packages, since the lab has no registry.

Those with public names are stand-ins: the same program, user and stop signal as the real image.
Each is made once and cached under a digest of its recipe.
"""

import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from tests.labs.nodes.network import machine_network
from tests.labs.nodes.oci import write_image

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kubernetes-lab/images"

TOOLS = "lab/tools:1"
SOCAT = "alpine/socat:1.8.0.3"
NGINX = "nginxinc/nginx-unprivileged:1.28-alpine"
BUSYBOX = "busybox:1.37.0-musl"
HAPROXY = "haproxy:3.2-alpine"

_ONLY_FOR_INSTALLING = re.compile("dpkg|debconf|tar|usrmerge|perl.*|libperl.*")
_UNUSED_PATHS = [f"./usr/share/{name}" for name in ("doc", "man", "info", "locale")]
_SYSTEM_FILES = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nnginx:x:101:101::/:/bin/false\n",
    "etc/group": "root:x:0:\nnginx:x:101:\n",
    "etc/nsswitch.conf": "hosts: files dns\n",
}
_NGINX_CONF = r"""
pid /tmp/nginx.pid;
error_log stderr notice;
events {}
http {
    access_log off;
    client_body_temp_path /tmp/body;
    proxy_temp_path /tmp/proxy;
    fastcgi_temp_path /tmp/fastcgi;
    uwsgi_temp_path /tmp/uwsgi;
    scgi_temp_path /tmp/scgi;
    server {
        listen 8080;
        location / { return 200 "$hostname $remote_addr\n"; }
    }
}
"""


class Image(NamedTuple):
    tag: str
    archive: Path


def run(*command, **options):
    """Returns what the command printed, as bytes."""
    result = subprocess.run(list(map(str, command)), capture_output=True, timeout=3600, **options)
    assert result.returncode == 0, (result.stdout[-3000:] + result.stderr).decode(errors="replace")
    return result.stdout


def digest_of(*recipe):
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]


def cached(tag, recipe, make):
    """Unless the image is there, calls `make` with the archive to write, in a folder of its own."""
    CACHE.mkdir(parents=True, exist_ok=True)
    archive = CACHE / f"{re.sub('[/:]', '-', tag)}-{digest_of(recipe)}.tar"
    with FileLock(archive.with_suffix(".lock")):
        if not archive.exists():
            with machine_network(), tempfile.TemporaryDirectory(dir=CACHE) as work:
                make(Path(work, "image.tar"))
                Path(work, "image.tar").rename(archive)
    return Image(tag, archive)


def debian_image(tag, packages=(), files=(), shell="busybox", backports=False, **settings):
    """The packages and what they depend on, unpacked but not installed, with busybox as the shell.

    `files` maps paths to their text. `settings` are OCI's, such as Entrypoint, Cmd and User.
    """
    files = _SYSTEM_FILES | dict(files)

    def make(archive):
        root = archive.with_name("root")
        _make_folders(root)
        _unpack([shell, *packages], root, backports)
        _link_busybox(root)
        for path, text in files.items():
            file = root / path.lstrip("/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.unlink(missing_ok=True)
            file.write_text(text)
            file.chmod(0o755)
        # Installing Python would compile its library. Without that, each pod does it again.
        if (root / "usr/bin/python3").exists():
            run("chroot", root, "/usr/bin/python3", "-m", "compileall", "-q", "/usr/lib/python3.11")
        write_image(archive, tag, run("tar", "-c", "--numeric-owner", "-C", root, "."), **settings)

    return cached(tag, ([shell, *packages], files, settings), make)


def _make_folders(root):
    for name in ("bin", "sbin", "lib", "lib64"):
        run("install", "-d", root / "usr" / name)
        (root / name).symlink_to(f"usr/{name}")
    run("install", "-d", root / "etc", root / "run", root / "root")
    run("install", "-d", "-m", "1777", root / "tmp", root / "var/tmp")


def _with_backports(work):
    """Options for apt, with package lists of its own so that the machine's stay as they are."""
    listing = run("apt-get", "indextargets", "--format", "$(RELEASE) $(REPO_URI)").decode()
    mirror = dict(line.split() for line in listing.splitlines())["bookworm"]
    suites = ("bookworm", "bookworm-backports")
    (work / "sources.list").write_text("".join(f"deb {mirror} {suite} main\n" for suite in suites))
    (work / "lists/partial").mkdir(parents=True)
    options = [f"-oDir::Etc::SourceList={work}/sources.list", "-oDir::Etc::SourceParts=-"]
    options += [f"-oDir::State::Lists={work}/lists", f"-oDir::Cache={work}"]
    run("apt-get", "-qq", "-oAPT::Sandbox::User=root", *options, "update")
    return [*options, "--target-release=bookworm-backports"]


def _unpack(packages, root, backports):
    # With an empty list of installed packages, apt downloads every dependency.
    work = root.parent
    (work / "status").touch()
    (work / "archives/partial").mkdir(parents=True)
    options = [f"-oDir::State::status={work}/status", f"-oDir::Cache={work}"]
    options += ["-oAPT::Sandbox::User=root", "--no-install-recommends", "--download-only"]
    options += _with_backports(work) if backports else []
    run("apt-get", "-qq", *options, "install", *packages)
    left_out = [f"--exclude={path}" for path in (*_UNUSED_PATHS, "./usr/lib/*/gconv")]
    for package in sorted(work.glob("archives/*.deb")):
        if not _ONLY_FOR_INSTALLING.fullmatch(package.name.partition("_")[0]):
            content = run("dpkg-deb", "--fsys-tarfile", package)
            run("tar", "-x", "-C", root, "--keep-directory-symlink", *left_out, input=content)


def _link_busybox(root):
    for name in run(root / "bin/busybox", "--list").decode().split():
        if not any(os.path.lexists(root / folder / name) for folder in ("bin", "sbin")):
            (root / "bin" / name).symlink_to("busybox")


def stock_images():
    """Those that every node has from the start."""
    return [
        debian_image("lab/pause:1", Entrypoint=["sleep", "infinity"], User="65535"),
        debian_image(
            TOOLS,
            ["python3", "socat", "iproute2", "nftables", "conntrack"],
            Cmd=["sh", "-c", "trap exit TERM; sleep infinity & wait"],
        ),
        debian_image(SOCAT, ["socat"], Entrypoint=["socat"]),
        debian_image(
            NGINX,
            ["nginx"],
            {"etc/nginx/nginx.conf": _NGINX_CONF},
            Cmd=["nginx", "-e", "stderr", "-g", "daemon off;"],
            User="101",
            StopSignal="SIGQUIT",
        ),
        debian_image(BUSYBOX, shell="busybox-static", Cmd=["sh"]),
        debian_image(HAPROXY, ["haproxy"], Cmd=["haproxy"], User="99", StopSignal="SIGUSR1"),
    ]
