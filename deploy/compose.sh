# shellcheck shell=bash
# Sourced by the scripts beside it: runs whichever Compose is installed on the repository's file.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

compose() {
    if docker compose version >/dev/null 2>&1; then
        docker compose --file "$root/docker-compose.yml" "$@"
    else
        docker-compose --file "$root/docker-compose.yml" "$@"
    fi
}
