#!/usr/bin/env bash
# Tests deploy/regrow-postgres with the binary in deploy/bin, and with this host's PostgreSQL from Debian.
set -euo pipefail
# shellcheck source=deploy/smoke/common.sh
source "$(dirname "$0")/common.sh"
export COMPOSE_FILE=$root/deploy/regrow-postgres/docker-compose.yml
export REGROW_POSTGRES_PASSWORD="it's a test" REGROW_POSTGRES_ADMIN_PASSWORD=other REGROW_POSTGRES_MEMORY=32MB

is_whole() { holds '.coordinators == 2 and .health == "healthy" and .warnings == []' status; }

is_synchronous() {
    [[ $(docker exec "$(container "$1")" psql --host 127.0.0.1 --username postgres --no-align --tuples-only \
        --command 'SELECT sync_state FROM pg_stat_replication') == sync ]]
}

# fail_over FROM TO
fail_over() {
    await "$1 has a synchronous standby" is_synchronous "$1"
    regrow put "$work/input" "before-$2"
    docker kill "$(container "$1")" >/dev/null
    docker exec "$(container "$2")" database alone
    await "a put succeeds" regrow put "$work/input" "after-$2"
    regrow get "before-$2" - | cmp - "$work/input"
}

say "Start"
versions=(/usr/lib/postgresql/*/bin)
programs=${versions[-1]}
[[ -x $programs/postgres ]] || fail "Debian's PostgreSQL is not installed"
mkdir -p "$work"/image/{data,etc,usr/local/bin}
copy_programs /bin/{bash,sh} /usr/bin/{rm,mv,sleep,locale} "$programs"/{postgres,initdb,psql,pg_basebackup,pg_controldata} \
    "${programs%bin}"lib/{plpgsql,dict_snowball,libpqwalreceiver}.so
cp --parents --recursive --dereference "/usr/share/postgresql/$(basename "${programs%/bin}")" /usr/share/zoneinfo/{UTC,Etc} "$work/image"
cp deploy/regrow-postgres/postgres/database.sh "$work/image/usr/local/bin/database"
echo database:x:65532:65532::/data:/bin/sh >"$work/image/etc/passwd"
import_image database --change "ENV PATH=$programs:/usr/local/bin:/usr/bin:/bin"
compose run --rm -T postgres1 found >"$work/found.log" 2>&1 || fail "$(cat "$work/found.log")"
start
await "both coordinators have started" connect
await "twelve nodes are up" nodes_up 12
connect
await "the cluster is whole" is_whole
head --bytes 1M /dev/urandom >"$work/input"
regrow put "$work/input" smoke

say "Fail over, and let the old primary become the standby"
fail_over postgres1 postgres2
await "status says that there is no standby" holds 'any(.warnings[]; contains("no synchronous standby"))' status
docker start "$(container postgres1)" >/dev/null

say "Fail back"
fail_over postgres2 postgres1
docker start "$(container postgres2)" >/dev/null
await "the cluster is whole again" is_whole
verify
say "The test of PostgreSQL passed"
