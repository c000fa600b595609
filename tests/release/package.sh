#!/usr/bin/env bash
# Installs the committed source as users do: from its packages, and from a git URL. Each must run the demo.
# Flags such as --debug go to `cargo install`.
set -euo pipefail
cd "$(dirname "$0")/../.."
top=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=$top/target/install

# The install below verifies them, and so they need not be built twice.
cargo package --locked --no-verify --workspace --exclude regrow-harness --exclude regrow-simulation
version=$(cargo pkgid | sed 's/.*[#@]//')
patches=()
for package in "$CARGO_TARGET_DIR"/package/regrow*-"$version".crate; do
    tar --extract --file "$package" --directory "$work"
    name=$(basename "$package" "-$version.crate")
    [[ $name == regrow ]] || patches+=(--config "patch.crates-io.$name.path='$work/$name-$version'")
done

cargo install --path "$work/regrow-$version" --root "$work/from-packages" "${patches[@]}" "$@"
cargo install --locked --git "file://$top" regrow --root "$work/from-git" "$@"
for binary in "$work"/from-*/bin/regrow; do
    [[ $("$binary" --version) == "regrow $version" ]]
    "$binary" demo
done
