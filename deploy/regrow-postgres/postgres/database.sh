#!/bin/bash
# One of a pair of PostgreSQL servers, of which either can be the primary.
#
#     database         starts it, as the standby of PARTNER if that is the later primary
#     database found   makes an empty database, once for a new cluster
#     database alone   makes the running server the primary, and lets it commit without a standby
#
# A standby that has caught up makes itself synchronous again.
set -euo pipefail
export PGDATA=/data/current PGUSER=postgres PGDATABASE=postgres PGCONNECT_TIMEOUT=3

# ask HOST STATEMENT...
ask() {
    local statement arguments=()
    for statement in "${@:2}"; do
        arguments+=(--command "$statement")
    done
    psql --no-psqlrc --quiet --no-align --tuples-only --set ON_ERROR_STOP=1 --host "$1" "${arguments[@]}"
}

set_standby_names() {
    ask "$1" "ALTER SYSTEM SET synchronous_standby_names = '$2'" 'SELECT pg_reload_conf()' >/dev/null
}

# The partner's timeline, which rises with each promotion. 0 for a standby, and nothing without an answer.
partner_timeline() {
    ask "$PARTNER" "SELECT CASE WHEN pg_is_in_recovery() THEN 0
        ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::integer END" 2>/dev/null || true
}

own_timeline() {
    [[ $(LC_ALL=C pg_controldata) =~ checkpoint\'s\ TimeLineID:\ +([0-9]+) ]]
    echo "${BASH_REMATCH[1]}"
}

# Each of these two makes /data/new, so that an interruption leaves no half of a database in use.
found() {
    initdb --pgdata /data/new --no-locale --encoding UTF8 --data-checksums --auth scram-sha-256 \
        --username postgres --pwfile <(echo "$PGPASSWORD")
    printf '%s all all scram-sha-256\n' 'host all' 'host replication' >/data/new/pg_hba.conf
    printf '%s\n' "CREATE USER regrow PASSWORD '${OWNER_PASSWORD//\'/\'\'}'" 'CREATE DATABASE regrow OWNER regrow' \
        "ALTER SYSTEM SET synchronous_standby_names = '*'" |
        postgres --single -D /data/new -c exit_on_error=on postgres >/dev/null
}

copy_partner() {
    pg_basebackup --pgdata /data/new --host "$PARTNER" --write-recovery-conf --checkpoint fast
}

prepare() {
    local timeline
    rm -rf /data/new
    timeline=$(partner_timeline)
    if [[ -d $PGDATA ]]; then
        if [[ -e $PGDATA/standby.signal ]] || ((${timeline:-0} <= $(own_timeline))); then
            return
        fi
        echo "$PARTNER has been promoted, so this server becomes its standby. Its old files go to /data/old."
        copy_partner
        rm -rf /data/old
        mv "$PGDATA" /data/old
    else
        echo "Waiting until $PARTNER is the primary. A new cluster needs \`database found\` first."
        until ((${timeline:-0} > 0)); do
            sleep 1
            timeline=$(partner_timeline)
        done
        copy_partner
    fi
    mv /data/new "$PGDATA"
}

become_synchronous() {
    local is_streaming="SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'"
    while [[ -e $PGDATA/standby.signal ]]; do
        if [[ $(ask "$PARTNER" "$is_streaming" 'SHOW synchronous_standby_names' 2>/dev/null) == 1 ]]; then
            set_standby_names "$PARTNER" '*' || true
        fi
        sleep 2
    done
}

case ${1:-} in
found)
    if [[ -d $PGDATA || $(partner_timeline) ]]; then
        echo "There is a database already, here or on $PARTNER." >&2
        exit 1
    fi
    rm -rf /data/new
    found
    mv /data/new "$PGDATA"
    ;;
alone)
    ask 127.0.0.1 'SELECT pg_promote() WHERE pg_is_in_recovery()' >/dev/null
    set_standby_names 127.0.0.1 ''
    echo "This server is the primary. It has no standby until $PARTNER is back. Check \`regrow status\`."
    ;;
'')
    prepare
    # After a kill, the new server may have the number that the old one has left in this file.
    rm -f "$PGDATA/postmaster.pid"
    become_synchronous &
    exec postgres -c listen_addresses='*' -c unix_socket_directories='' \
        -c shared_buffers="$SHARED_BUFFERS" -c max_wal_size=8GB -c wal_keep_size=8GB
    ;;
*)
    echo "usage: database [found | alone]" >&2
    exit 2
    ;;
esac
