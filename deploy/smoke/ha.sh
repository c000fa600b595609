#!/usr/bin/env bash
# Tests deploy/regrow-ha with the binary in deploy/bin, and with this host's etcd.
set -euo pipefail
# shellcheck source=deploy/smoke/common.sh
source "$(dirname "$0")/common.sh"
export COMPOSE_FILE=$root/deploy/regrow-ha/docker-compose.yml

leads() {
    docker exec "$(container "$1")" regrow status --json | jq --exit-status .leader >/dev/null
}

say "Start"
etcd=$(command -v etcd) || fail "there is no etcd on the path"
mkdir -p "$work/image/data"
copy_programs "$etcd"
import_image "$etcd"
start
connect
await "twelve nodes are up" nodes_up 12
await "both coordinators run, and the zones suffice" holds '.coordinators == 2 and .warnings == []' status
head --bytes 50M /dev/urandom >"$work/input"
regrow put "$work/input" smoke
check_s3

say "Kill a node, the leader and a member of etcd, and wait for the repair"
leader=coordinator1 follower=coordinator2
leads "$leader" || leader=coordinator2 follower=coordinator1
leads "$leader" || fail "no coordinator leads"
victim=$(regrow stat smoke --json | jq --raw-output '.segments[0].columns[0].node')
docker kill "$(container "$victim")" "$(container "$leader")" "$(container etcd1)" >/dev/null
await "the other coordinator leads" leads "$follower"
await "the repair has started" holds '.repairs | length == 1' repair list
regrow repair show 1 --wait
holds '.rebuilt_bytes > 0 and .helper_payload_bytes * 2 == .rebuilt_bytes * 7 and .delivery_wire_bytes == 0' repair show 1 ||
    fail "the target did not rebuild the column by itself from 3.5 times its bytes"
regrow put "$work/input" later

say "Back the catalog up from a container"
docker exec "$(container "$follower")" regrow catalog export - >"$work/export"
holds '.objects == 2' catalog import "$work/export" --data "$work/imported" || fail "the export is incomplete"

say "Lose the quorum, and get it back"
docker kill "$(container etcd2)" >/dev/null
if regrow ls 2>"$work/refusal"; then
    fail "a request succeeded without a quorum"
fi
grep "etcd does not answer" "$work/refusal" || fail "$(cat "$work/refusal")"
docker start "$(container etcd1)" "$(container "$leader")" >/dev/null
await "service is back" holds '.coordinators == 2 and .health == "healthy"' status

say "Read without a whole zone"
zone=$(regrow stat smoke --json | jq --raw-output '.segments[0].columns[1].node[0:1]')
for service in "$zone"{1..3}; do
    docker stop "$(container "$service")" >/dev/null
done
verify
say "The test of two coordinators passed"
