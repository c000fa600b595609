# shellcheck shell=bash
# Sourced by the scripts beside it: runs whichever Compose is installed on COMPOSE_FILE, or
# else on the repository's main file.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

compose() {
    if docker compose version >/dev/null 2>&1; then
        docker compose --file "${COMPOSE_FILE:-$root/docker-compose.yml}" "$@"
    else
        docker-compose --file "${COMPOSE_FILE:-$root/docker-compose.yml}" "$@"
    fi
}
