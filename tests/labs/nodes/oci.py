"""Writes container images as OCI archives, which containerd imports without a registry."""

import hashlib
import io
import json
import platform
import tarfile

_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_ENVIRONMENT = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "LANG=C.UTF-8"]


def full_name(tag):
    """The name that the kubelet makes of a short one such as haproxy:3.0."""
    first, slash, _ = tag.partition("/")
    if not slash:
        return f"docker.io/library/{tag}"
    return tag if "." in first else f"docker.io/{tag}"


def write_image(target, tag, layer, **settings):
    """An image of one layer, a tar file's bytes. `settings` are OCI's, such as Entrypoint."""
    config = {
        "architecture": _ARCHITECTURES[platform.machine()],
        "os": "linux",
        "config": {"Env": _ENVIRONMENT, **settings},
        "rootfs": {"type": "layers", "diff_ids": []},
        "history": [],
    }
    _write(target, tag, config, [], layer)


def extend_image(target, tag, base, layer):
    """The archive `base` and one more layer. Only a node that has the base can import it."""
    with tarfile.open(base) as archive:

        def read(descriptor):
            return json.load(archive.extractfile(_path(descriptor["digest"])))

        manifest = read(json.load(archive.extractfile("index.json"))["manifests"][0])
        _write(target, tag, read(manifest["config"]), manifest["layers"], layer)


def _path(digest):
    return f"blobs/{digest.replace(':', '/')}"


def _write(target, tag, config, lower_layers, layer):
    with tarfile.open(target, "w") as archive:

        def add(name, data):
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))

        def add_blob(kind, data):
            digest = f"sha256:{hashlib.sha256(data).hexdigest()}"
            add(_path(digest), data)
            media_type = f"application/vnd.oci.image.{kind}"
            return {"mediaType": media_type, "digest": digest, "size": len(data)}

        top = add_blob("layer.v1.tar", layer)
        config["rootfs"]["diff_ids"].append(top["digest"])
        config["history"].append({"created_by": "the nodes lab"})
        manifest = {
            "schemaVersion": 2,
            "config": add_blob("config.v1+json", json.dumps(config).encode()),
            "layers": [*lower_layers, top],
        }
        entry = add_blob("manifest.v1+json", json.dumps(manifest).encode())
        entry["annotations"] = {
            "io.containerd.image.name": full_name(tag),
            "org.opencontainers.image.ref.name": full_name(tag),
        }
        add("index.json", json.dumps({"schemaVersion": 2, "manifests": [entry]}).encode())
        add("oci-layout", b'{"imageLayoutVersion": "1.0.0"}')
