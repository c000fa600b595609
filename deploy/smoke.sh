#!/usr/bin/env bash
# Tests the compose files with a binary built on this host: `deploy/smoke.sh [single] [ha] [postgres]`.
# Needs Linux, cargo, protoc, Docker, curl and jq, and for the last two etcd and PostgreSQL.
# PROFILE=dev builds without optimisation, and FEATURES names more features for cargo.
set -euo pipefail
cd "$(dirname "$0")/.."

built=$(cargo rustc --locked --profile "${PROFILE:-release}" --package regrow --features "etcd,${FEATURES:-}" --bin regrow \
    --message-format json-render-diagnostics -- -C target-feature=+crt-static |
    jq --raw-output '.executable // empty')
cp "$built" deploy/bin/regrow

(($#)) || set -- single ha postgres
for test in "$@"; do
    "deploy/smoke/$test.sh"
done
