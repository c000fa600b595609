#!/usr/bin/env bash
# usage: build.sh TARGET [CARGO_FLAG...]
#
# Builds the last release from git history, and program.rs against its crates. Prints the directory
# that has `regrow` and `examples/program`. TARGET is the workspace's target directory.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
target=$(cd "$1" && pwd)
commit=$(<"$here/commit")
tree=$target/release-$commit

if [[ ! -d $tree ]]; then
    top=$(git -C "$here" rev-parse --show-toplevel)
    if ! git -C "$top" cat-file -e "$commit"; then
        echo "the last release, $commit, is not in this clone's history. Try: git fetch --unshallow" >&2
        exit 1
    fi
    draft=$(mktemp -d "$tree.XXXXXX")
    git -C "$top" archive "$commit" | tar -x -C "$draft"
    # Under the same version, cargo would take these crates for the workspace's and overwrite those.
    sed -i.bak "s/^version = \"\(.*\)\"/version = \"\1+$commit\"/" "$draft/Cargo.toml"
    mv "$draft" "$tree"
fi

# An example gets the development dependencies, and so all dependencies get the features that they
# have in `cargo test --workspace`. Only then can they be reused.
mkdir -p "$tree/crates/regrow/examples"
program=$tree/crates/regrow/examples/program.rs
cmp -s "$here/program.rs" "$program" || cp "$here/program.rs" "$program"

# Cargo sets these for a test. The build script of ring watches them, and would run again.
unset "${!CARGO_PKG_@}" "${!CARGO_MANIFEST_@}" OUT_DIR

# Only the finished programs go to the tree's own target directory. Cargo before 1.91 has no separate
# build directory, and compiles the dependencies again.
cd "$tree"
CARGO_BUILD_BUILD_DIR=$target CARGO_TARGET_DIR=$tree/target CARGO_INCREMENTAL=0 \
    "${CARGO:-cargo}" build --workspace --bin regrow --example program "${@:2}" \
    --config profile.dev.package.regrow-catalog.opt-level=0 >&2
echo "$tree/target/debug"
