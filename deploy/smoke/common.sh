# shellcheck shell=bash
# Sourced by the tests beside it: gives each a Compose project of its own, and removes it afterwards.
# shellcheck source=deploy/compose.sh
source "$(dirname "${BASH_SOURCE[0]}")/../compose.sh"
cd "$root" || exit

unset "${!REGROW_@}" COMPOSE_FILE
export COMPOSE_PROJECT_NAME=regrow-smoke-$$ REGROW_BUILD_TARGET=prebuilt
export REGROW_IMAGE=regrow:smoke-$$
database_image=regrow-database:smoke-$$
export REGROW_ETCD_IMAGE=$database_image REGROW_POSTGRES_IMAGE=$database_image
# Empty: Docker chooses free ports.
export REGROW_PORT='' REGROW_HTTP_PORT='' REGROW_SECOND_PORT='' REGROW_SECOND_HTTP_PORT=''
export REGROW_S3_PORT='' REGROW_SECOND_S3_PORT=''
work=$(mktemp -d)

finish() {
    local status=$?
    ((status == 0)) || compose logs --no-color --tail 30 >&2 || true
    compose down --volumes --timeout 1 >/dev/null 2>&1 || true
    docker image rm "$REGROW_IMAGE" "$database_image" >/dev/null 2>&1 || true
    rm -rf "$work"
    exit "$status"
}
trap finish EXIT

say() { printf '\n== %s\n' "$*"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }
regrow() { deploy/bin/regrow "$@"; }
container() { docker ps --all --quiet --filter "name=^${COMPOSE_PROJECT_NAME}[_-]$1[_-]1$"; }

# Copies programs of this host to $work/image, with their libraries.
copy_programs() {
    { ldd "$@" || true; } | { grep --only-matching '/[^ :]*' || true; } | sort --unique |
        xargs cp --parents --dereference --no-clobber --target-directory "$work/image" "$@"
}

# import_image ENTRYPOINT [FLAG]...: makes the database's image from $work/image, so that none is pulled.
import_image() {
    tar --create --owner 65532 --group 65532 --directory "$work/image" . |
        docker import --change "ENTRYPOINT [\"$1\"]" --change "USER 65532:65532" "${@:2}" - "$database_image" >/dev/null
}

# await WHAT COMMAND...
await() {
    local what=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting until $what"
        sleep 0.3
    done
}

# holds FILTER COMMAND...: whether the JSON of a regrow command passes a jq filter.
holds() { regrow "${@:2}" --json | jq --exit-status "$1" >/dev/null; }
nodes_up() { holds "[.nodes[] | select(.state == \"up\")] | length == $1" status; }
verify() { regrow get smoke - | cmp - "$work/input"; }

start() { compose up --detach >"$work/up.log" 2>&1 || fail "$(cat "$work/up.log")"; }

# Points the regrow command at the cluster. A container that restarts gets another port.
connect() {
    local variables
    variables=$(deploy/credentials.sh "$work/credentials")
    eval "$variables"
}

# The object "smoke" comes through S3 with the key that credentials.sh hands over, and not without.
check_s3() {
    local key url=$AWS_ENDPOINT_URL/default/smoke
    local curl=(curl --silent --fail --noproxy '*' --cacert "$AWS_CA_BUNDLE" --range 0-99999)
    key=$(awk '/^aws_/ { print $3 }' "$AWS_SHARED_CREDENTIALS_FILE" | paste --serial --delimiters :)
    "${curl[@]}" --aws-sigv4 aws:amz:us-east-1:s3 --user "$key" --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "$url" |
        cmp - <(head --bytes 100000 "$work/input") || fail "S3 does not give the object"
    if "${curl[@]}" --output /dev/null "$url"; then
        fail "S3 needs no key"
    fi
}
