# The image of transparent.yaml: Debian's nftables and Suricata, unchanged.
# podman build -f examples/images/functions.Containerfile -t debian-functions:12
FROM debian:bookworm-backports
RUN apt-get update \
    && apt-get install -y --no-install-recommends -t bookworm-backports nftables suricata \
    && rm -rf /var/lib/apt/lists/*
