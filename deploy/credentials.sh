#!/usr/bin/env bash
# Copies the compose cluster's tokens, CA and first S3 key to DIR (default: credentials/), and prints
# the variables that point the regrow command and S3 clients at them:
#
#     eval "$(deploy/credentials.sh)"
set -euo pipefail
# shellcheck source=deploy/compose.sh
source "$(dirname "$0")/compose.sh"

addresses=()
for service in $(compose config --services | grep '^coordinator' | sort); do
    candidate=$(compose ps --quiet "$service")
    if [[ -n $candidate ]] && address=$(docker port "$candidate" 7400 2>/dev/null); then
        container=$candidate
        addresses+=("https://$address")
    fi
done
if ((${#addresses[@]} == 0)); then
    echo "The cluster is not running. Start it with: docker compose up -d" >&2
    exit 1
fi

directory=${1:-$root/credentials}
(umask 077 && mkdir -p "$directory")
directory=$(cd "$directory" && pwd)
for file in ca.pem {admin,write,read,monitor}.token; do
    docker cp "$container:/secrets/coordinator/$file" "$directory/$file" >/dev/null
done
printf 'export REGROW_COORDINATOR=%q\n' "$(IFS=, && echo "${addresses[*]}")"
printf 'export REGROW_TLS_CA=%q\n' "$directory/ca.pem"
printf 'export REGROW_TOKEN_FILE=%q\n' "$directory/admin.token"

docker cp "$container:/secrets/coordinator/s3.keys" "$directory/s3.keys" >/dev/null
(umask 077 && awk '$3 == "admin" && !/^ *#/ {
    printf "[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n", $1, $2
    exit
}' "$directory/s3.keys" >"$directory/s3.credentials")
printf 'export AWS_ENDPOINT_URL=%q\n' "https://$(docker port "$container" 7500)"
printf 'export AWS_CA_BUNDLE=%q\n' "$directory/ca.pem"
printf 'export AWS_SHARED_CREDENTIALS_FILE=%q\n' "$directory/s3.credentials"
