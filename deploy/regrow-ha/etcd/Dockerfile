# Debian's etcd, which is the one that Regrow is tested with.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends etcd-server \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner 65532 --group 65532 /data
USER 65532:65532
ENTRYPOINT ["/usr/bin/etcd"]
