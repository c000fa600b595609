#!/bin/sh
# Usage: tests/fuzz/run.sh TARGET [SECONDS]
set -eu
cd "$(dirname "$0")"
target=${1:?name a target: node_file, code, record, catalog or cipher}
RUSTC_WRAPPER="$PWD/instrument.sh" cargo build --bins --target-dir target
mkdir -p "corpus/$target" artifacts
# Without a sanitizer libFuzzer cannot see allocations, so each target has an allocator that does.
exec "target/debug/$target" "corpus/$target" -max_total_time="${2:-120}" -max_len=1024 \
    -timeout=20 -artifact_prefix=artifacts/ -print_final_stats=1
