#!/usr/bin/env bash
# Copies the compose cluster's tokens and CA to DIR (default: credentials/), and prints the
# variables that point the regrow command at them:
#
#     eval "$(deploy/credentials.sh)"
set -euo pipefail
# shellcheck source=deploy/compose.sh
source "$(dirname "$0")/compose.sh"

container=$(compose ps --quiet coordinator)
if [[ -z $container ]] || ! address=$(docker port "$container" 7400); then
    echo "The cluster is not running. Start it with: docker compose up -d" >&2
    exit 1
fi

directory=${1:-$root/credentials}
(umask 077 && mkdir -p "$directory")
directory=$(cd "$directory" && pwd)
for file in ca.pem {admin,write,read,monitor}.token; do
    docker cp "$container:/secrets/coordinator/$file" "$directory/$file" >/dev/null
done
printf 'export REGROW_COORDINATOR=%q\n' "https://$address"
printf 'export REGROW_TLS_CA=%q\n' "$directory/ca.pem"
printf 'export REGROW_TOKEN_FILE=%q\n' "$directory/admin.token"
