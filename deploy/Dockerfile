# The image holds one static binary and nothing else. The default target builds it from source;
# `prebuilt` takes deploy/bin/regrow. Docker's old builder runs every stage up to its target, so
# `prebuilt` comes before the stage that needs a Rust image.
ARG BUILDER=rust:1.95-bookworm

FROM scratch AS base
# A new volume takes its owner from the directory that it is mounted on.
COPY --chown=65532:65532 deploy/image/ /
USER 65532:65532
# There is no /tmp, and a container may write only to its volume.
ENV PATH=/bin TMPDIR=/data
ENTRYPOINT ["regrow"]

FROM base AS prebuilt
COPY deploy/bin/ /bin/

FROM ${BUILDER} AS build
RUN apt-get update && apt-get install --yes --no-install-recommends protobuf-compiler libprotobuf-dev
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md ./
COPY proto proto
COPY crates crates
# Cargo reads the manifest of every member of the workspace.
COPY tests tests
RUN cargo rustc --release --locked --package regrow --features etcd --bin regrow -- -C target-feature=+crt-static

FROM base AS source
COPY --from=build /source/target/release/regrow /bin/regrow
