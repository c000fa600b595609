#!/usr/bin/env bash
# Tests docker-compose.yml with the binary in deploy/bin.
set -euo pipefail
# shellcheck source=deploy/smoke/common.sh
source "$(dirname "$0")/common.sh"

# The bytes that these services' own network interfaces have received and sent.
interface_bytes() {
    local service
    for service in "$@"; do
        cat "/proc/$(docker inspect --format '{{.State.Pid}}' "$(container "$service")")/net/dev"
    done | awk '$1 == "eth0:" { received += $2; sent += $10 } END { printf "%.0f %.0f\n", received, sent }'
}

# agree WHAT COUNTED REPORTED
agree() {
    awk -v what="$1" -v counted="$2" -v reported="$3" 'BEGIN {
        ratio = counted / reported
        printf "%s: %.0f on the interfaces, %.0f in the report, ratio %.4f\n", what, counted, reported, ratio
        exit !(ratio > 0.92 && ratio < 1.08)
    }' || fail "$1 differs from the report by more than 8%"
}

say "Start"
start
connect
await "nine nodes are up" nodes_up 9
if REGROW_TOKEN_FILE=$work/credentials/read.token regrow repair start 2>/dev/null; then
    fail "the read token started a repair"
fi

page=https://$(docker port "$(container coordinator)" 7480)/
fetch() { curl --silent --fail --noproxy '*' --cacert "$REGROW_TLS_CA" --output /dev/null "$@"; }
fetch --user "smoke:$(cat "$work/credentials/monitor.token")" "$page" || fail "the status page is not served"
if fetch "$page"; then
    fail "the status page needs no token"
fi

say "Store an object"
head --bytes 300M /dev/urandom >"$work/input"
regrow put "$work/input" smoke

say "Read it through S3"
check_s3

say "Kill a node, and wait for the repair"
victim=$(regrow stat smoke --json | jq --raw-output '.segments[0].columns[0].node')
mapfile -t survivors < <(printf 'node%s\n' {1..9} | grep --invert-match --line-regexp "$victim")
read -r coordinator_received _ < <(interface_bytes coordinator)
read -r nodes_received nodes_sent < <(interface_bytes "${survivors[@]}")
docker kill "$(container "$victim")" >/dev/null
await "the repair has started" holds '.repairs | length == 1' repair list
regrow repair show 1 --wait
read -r received _ < <(interface_bytes coordinator)
read -r nodes_received_after nodes_sent_after < <(interface_bytes "${survivors[@]}")

holds '.automatic and .rebuilt_bytes > 0 and .helper_payload_bytes * 2 == .rebuilt_bytes * 7' repair show 1 ||
    fail "the payload is not 3.5 times the rebuilt bytes"
helper_wire=$(regrow repair show 1 --json | jq .helper_wire_bytes)
echo
agree "sent by the helpers" $((nodes_sent_after - nodes_sent)) "$helper_wire"
agree "received by the targets" $((nodes_received_after - nodes_received)) "$helper_wire"
((received - coordinator_received < helper_wire / 20)) || fail "the repair has crossed the coordinator"
holds '.health == "healthy"' status || fail "the cluster is not healthy after the repair"
verify

say "Bring it back, kill another, and start the repair from the host"
docker start "$(container "$victim")" >/dev/null
await "it is back" nodes_up 9
await "its old columns are gone" holds ".nodes[] | select(.name == \"$victim\") | .used_bytes < 100000" status
second=$(regrow stat smoke --json | jq --raw-output '.segments[0].columns[1].node')
docker kill "$(container "$second")" >/dev/null
holds '(.automatic | not) and .columns_rebuilt > 0' repair start "$second" --wait ||
    fail "the repair from the host rebuilt nothing"
docker start "$(container "$second")" >/dev/null
await "it is back" nodes_up 9

say "Cut the coordinator off for longer than the grace time"
coordinator=$(container coordinator) network=${COMPOSE_PROJECT_NAME}_default
docker network disconnect "$network" "$coordinator"
# The length of the partition is the point, so this is a sleep and not a wait.
sleep 16
docker exec "$coordinator" regrow status --json | jq --exit-status 'all(.nodes[]; .state == "suspect")' >/dev/null ||
    fail "the nodes are not all suspect during the partition"
docker network connect --alias coordinator "$network" "$coordinator"
connect
await "the nodes are back" nodes_up 9
holds '.repairs | length == 2' repair list || fail "the partition caused a rebuild"

say "Check the containers, and read with two nodes stopped"
for service in coordinator node{1..9}; do
    healthy() { [[ $(docker inspect --format '{{.State.Health.Status}} {{.Config.User}}' "$(container "$service")") == "healthy 65532:65532" ]]; }
    await "$service is healthy, and not root" healthy
done
for service in $(regrow stat smoke --json | jq --raw-output '.segments[0].columns[2,3].node'); do
    docker stop "$(container "$service")" >/dev/null
    [[ $(docker inspect --format '{{.State.ExitCode}}' "$(container "$service")") == 0 ]] || fail "$service did not stop cleanly"
done
verify
compose logs --no-color >"$work/logs"
if grep --quiet --fixed-strings --file <(cat "$work"/credentials/*.token) "$work/logs"; then
    fail "a token appears in a log"
fi
say "The test of one coordinator passed"
