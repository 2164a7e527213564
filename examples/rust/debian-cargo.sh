#!/usr/bin/env bash
# Usage: debian-cargo.sh COMMAND [ARGUMENT...]
# `cargo COMMAND` for bare-metal RISC-V with Debian's Rust. That has no such target and no rust-lld, so
# `core` and `alloc` are built from its source package. Its own crates replace the registry.
set -euo pipefail

die() {
    echo "debian-cargo.sh: $*" >&2
    exit 1
}

(($#)) || die "give a cargo command, such as build or run"
source=/usr/lib/rustlib/src/rust
vendor=$source/library/vendor
[[ -d $vendor ]] || vendor=$source/vendor
[[ -x /usr/bin/cargo && -d $vendor ]] ||
    die "no /usr/bin/cargo, or no vendor folder in $source: see examples/rust/README.md for the packages"

# Cargo looks in its own bin folder first, where rustup may be, unless PATH gives that a place.
export PATH=/usr/bin:$PATH:${CARGO_HOME:-$HOME/.cargo}/bin RUSTC_BOOTSTRAP=1
target=${CARGO_BUILD_TARGET:-riscv64gc-unknown-none-elf}

# Not --offline, which would refuse a git dependency even from a local URL.
exec cargo "$1" --target "$target" -Zbuild-std=core,alloc -Zbuild-std-features=compiler-builtins-mem \
    --config "target.$target.linker='ld.lld'" --config "source.crates-io.replace-with='debian'" \
    --config "source.debian.directory='$vendor'" "${@:2}"
