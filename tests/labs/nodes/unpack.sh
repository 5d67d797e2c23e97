#!/usr/bin/env bash
# unpack.sh ROOT FILE.tar...: imports OCI archives into a new root folder of containerd.
# lab.sh runs it in namespaces of its own.
set -euo pipefail

[[ $$ == 1 ]] || { echo "unpack.sh is for lab.sh to start" >&2; exit 1; }
mount -t tmpfs tmpfs /run
printf '%s\n' 'version = 2' \
    'disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.grpc.v1.cri"]' >/run/containerd.toml
containerd --config /run/containerd.toml --root "$1" --log-level error &
until [[ -S /run/containerd/containerd.sock ]]; do
    kill -0 $!
    sleep 0.1
done
for file in "${@:2}"; do ctr --namespace k8s.io images import "$file" >/dev/null; done
kill $!
wait
