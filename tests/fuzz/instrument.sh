#!/bin/sh
# Wraps rustc, and adds coverage to the crates under test only. The rest then builds quickly, and
# does not distract the fuzzer.
case "${CARGO_PKG_NAME:-}" in
regrow-catalog | regrow-codec | regrow-fuzz | regrow-node | regrow-objects | regrow-types | postcard)
    exec "$@" -Cpasses=sancov-module \
        -Cllvm-args=-sanitizer-coverage-level=4 \
        -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
        -Cllvm-args=-sanitizer-coverage-pc-table \
        -Cllvm-args=-sanitizer-coverage-trace-compares
    ;;
*) exec "$@" ;;
esac
