"""chainfit's own image, built from deploy/Containerfile.

A build takes minutes, nearly all of them for the dependencies. So outside CI it is repeated only
when the Containerfile or a dependency changes, and newer source is laid over it as a layer.
"""

import compileall
import os
import shutil
import tomllib
from pathlib import Path

from tests.builders import ROOT
from tests.labs.nodes.images import cached, digest_of, run
from tests.labs.nodes.oci import extend_image, full_name, write_image

CONTAINERFILE = ROOT / "deploy/Containerfile"
IN_CI = os.environ.get("CI") == "true"

_PACKAGES = ("plugin/chainfit", "adapters/chainfit_adapters")
_SITE_PACKAGES = "opt/chainfit/lib/python3.11/site-packages"
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


def built_image():
    project = _project(ROOT)
    recipe = [CONTAINERFILE.read_text(), project["dependencies"], project["version"]]
    if IN_CI:
        recipe += [_source_digest(ROOT), (ROOT / "constraints.txt").read_text()]
    tag = f"chainfit:{project['version']}"
    return cached(tag, recipe, lambda archive: _build(archive, tag))


def image_with_source(base, source):
    """The image `base` with the code of the checkout at `source`."""
    tag = f"chainfit:source-{digest_of(base.archive.name, _source_digest(source))}"
    return cached(
        tag, (), lambda archive: extend_image(archive, tag, base.archive, _layer(source, archive))
    )


def _project(source):
    return tomllib.loads((source / "pyproject.toml").read_text())["project"]


def _source_digest(source):
    files = sorted(path for package in _PACKAGES for path in (source / package).rglob("*"))
    contents = [
        (str(path.relative_to(source)), path.read_bytes())
        for path in files
        if path.is_file() and path.suffix != ".pyc"
    ]
    return digest_of(contents, _project(source))


def _layer(source, archive):
    root = archive.with_name("root")
    site = root / _SITE_PACKAGES
    for package in _PACKAGES:
        copy = site / Path(package).name
        shutil.copytree(source / package, copy, ignore=shutil.ignore_patterns("__pycache__"))
        # This file hides all that the layers below have in the folder.
        (copy / ".wh..wh..opq").touch()
    compileall.compile_dir(site, quiet=1, stripdir=str(root), prependdir="/")
    metadata = site / f"chainfit-{_project(ROOT)['version']}.dist-info"
    metadata.mkdir()
    with open(metadata / "entry_points.txt", "w") as file:
        for group, entries in _project(source)["entry-points"].items():
            print(f"[{group}]", file=file)
            file.writelines(f"{name} = {target}\n" for name, target in entries.items())
    return run("tar", "-c", "--numeric-owner", "--mode=a+rX", "-C", root, "opt")


def _python_image():
    """Stands in for the public image: Debian with apt and Python."""
    tag = "python:3.11-slim"

    def make(archive):
        listing = run("apt-get", "indextargets", "--format", "$(RELEASE) $(REPO_URI)").decode()
        mirror = dict(line.split() for line in listing.splitlines())["bookworm"]
        layer = archive.with_name("layer.tar")
        options = [
            "--variant=apt",
            "--include=python3-venv,python-is-python3",
            "--dpkgopt=force-unsafe-io",
            "--dpkgopt=path-exclude=/usr/share/doc/*",
            "--dpkgopt=path-exclude=/usr/share/locale/*",
            "--skip=output/dev",
        ]
        run("unshare", "--mount", "mmdebstrap", *options, "bookworm", layer, mirror)
        write_image(archive, tag, layer.read_bytes(), Cmd=["python3"])

    return cached(tag, (), make)


def _build(archive, tag):
    work = archive.parent
    buildah = ["unshare", "--mount", "buildah", "--storage-driver=overlay"]
    buildah += [f"--root={work}/store", f"--runroot={work}/run"]
    run(*buildah, "pull", f"oci-archive:{_python_image().archive}")
    # pip in the build trusts what the machine trusts.
    (work / "pip.conf").write_text(f"[global]\ncert = {_CERTIFICATES}\n")
    options = [
        "--isolation=chroot",  # It makes no cgroup and no network.
        "--pull-never",
        "--ulimit=nofile=4096",
        "--ulimit=nproc=4096",
        f"--volume={_CERTIFICATES}:{_CERTIFICATES}:ro",
        f"--volume={work}/pip.conf:/etc/pip.conf:ro",
    ]
    name = full_name(tag)
    run(*buildah, "build", *options, "--file", CONTAINERFILE, "--tag", name, ROOT)
    run(*buildah, "push", "--disable-compression", name, f"oci-archive:{archive}:{name}")
