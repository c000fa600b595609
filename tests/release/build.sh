#!/usr/bin/env bash
# usage: build.sh TARGET [CARGO_FLAG...]
#
# Builds the last release and the earlier ones from git history. For each it prints the version and
# the directory that has `regrow`. The last release comes first, and also gets `examples/program`,
# which is program.rs built against its crates. TARGET is the workspace's target directory.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
target=$(cd "$1" && pwd)
cargo_flags=("${@:2}")

# Cargo sets these for a test. The build script of ring watches them, and would run again.
unset "${!CARGO_PKG_@}" "${!CARGO_MANIFEST_@}" OUT_DIR

# check_out COMMIT TREE
check_out() {
    local top draft
    top=$(git -C "$here" rev-parse --show-toplevel)
    if ! git -C "$top" cat-file -e "$1"; then
        echo "the release $1 is not in this clone's history. Try: git fetch --unshallow" >&2
        exit 1
    fi
    draft=$(mktemp -d "$2.XXXXXX")
    git -C "$top" archive "$1" | tar -x -C "$draft"
    # Under the same version, cargo would take these crates for the workspace's and overwrite those.
    sed -i.bak "s/^version = \"\(.*\)\"/version = \"\1+$1\"/" "$draft/Cargo.toml"
    mv "$draft" "$2"
}

# build COMMIT PROGRAM_TEXT
build() {
    local tree=$target/release-$1 examples crate unoptimised=()
    [[ -d $tree ]] || check_out "$1" "$tree"
    cd "$tree"

    # An example gets the development dependencies, and so all dependencies get the features that they
    # have in `cargo test --workspace`. Only then can they be reused.
    examples=examples
    # In 0.1.0 the command is not the top package.
    [[ ! -f crates/regrow/Cargo.toml ]] || examples=crates/regrow/examples
    mkdir -p "$examples"
    cmp -s - "$examples/program.rs" <<<"$2" || cat >"$examples/program.rs" <<<"$2"

    # These are optimised only for the simulation.
    for crate in catalog cluster maintenance; do
        [[ ! -d crates/$crate ]] || unoptimised+=(--config "profile.dev.package.regrow-$crate.opt-level=0")
    done

    # Only the finished programs go to the tree's own target directory.
    CARGO_BUILD_BUILD_DIR=$target CARGO_TARGET_DIR=$tree/target CARGO_INCREMENTAL=0 \
        "${CARGO:-cargo}" build --workspace --bin regrow --example program "${unoptimised[@]}" "${cargo_flags[@]}" >&2
    echo "$(sed -n 's/^version = "\(.*\)+.*/\1/p' Cargo.toml) $tree/target/debug"
}

build "$(<"$here/commit")" "$(<"$here/program.rs")"
mapfile -t earlier <"$here/earlier"
for commit in "${earlier[@]}"; do
    build "$commit" 'fn main() {}'
done
