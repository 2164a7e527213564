#!/usr/bin/env bash
# `make lint`. The compilers' own warnings are errors here and in the tests, not in a user's build.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t c_files < <(find alloc arch kernel tests examples -name '*.[ch]' -o -name '*.cpp')
clang-format --dry-run --Werror "${c_files[@]}"
scripts/python.sh -m kheap_tools.layers
# The links in backends/ and the headers of compat/ only forward to others.
find alloc arch kernel -type f -name '*.[ch]' -not -path '*/compat/*' -print0 |
    xargs -0 -n 20 -P "$(nproc)" scripts/check-editor.sh
NODE_PATH=/usr/share/nodejs /usr/bin/eslint --format unix scripts/kheap_tools
shellcheck scripts/kheap-report scripts/*.sh examples/rust/*.sh .ci/run
scripts/python.sh -m flake8 scripts tests
scripts/python.sh -m mypy --strict --ignore-missing-imports --cache-dir=/dev/null scripts/kheap_tools

warnings="-std=c11 -Werror -Wall -Wextra -Wconversion -Wshadow -pedantic"
includes="-Ialloc/include -Ialloc/backends -Iarch/riscv64 -Ikernel"
features() { printf -- '-DKHEAP_%s=1 ' "$@"; }
all=$(features SMP SCOPES SITES SCAN EVENTS GC PAGES)
riscv="--target=riscv64-unknown-elf -march=rv64imac -ffreestanding"

for file in arch/riscv64/*.c kernel/*.c kernel/workloads/{,common/}*.c; do
    # shellcheck disable=SC2086 # lists of flags
    riscv64-unknown-elf-gcc $warnings $includes $all -ffreestanding -fsyntax-only "$file"
done

# One line for each run of clang-tidy: a file, and how it is compiled.
tidy_jobs() {
    mapfile -t clients < <(find tests/clients -name '*.c')
    for file in alloc/ports/linux/*.c; do
        echo "$file -- -Ialloc/ports/linux -DKHEAP_PORT=\\\"port.h\\\" -DKHEAP_MAX_CPUS=1024 $all"
    done
    echo "alloc/ports/heap_kheap.c -- -Itests/clients/freertos"
    echo "alloc/kheap.c -- $(features SMP MALLOC) -Ialloc/ports/linux -DKHEAP_PORT=\\\"port.h\\\"" \
        "-DKHEAP_MALLOC_BLOCKS=\\\"blocks.h\\\""
    for backend in alloc/backends/*.c examples/*.c; do
        echo "alloc/kheap.c -- -DKHEAP_BACKEND=\\\"../../$backend\\\""
    done
    echo "alloc/kheap.c -- -DKHEAP_BACKEND=\\\"../../kernel/checker/wrapper.c\\\" -DCHECKED_BACKEND=\\\"chaos.c\\\""
    for file in kernel/checker/{blame,ledger,table}.c; do
        echo "$file -- $riscv -DKERNEL_CHECK=1"
    done
    echo "alloc/kheap.c -- $all $(features MALLOC) -DKHEAP_SITE_DEPTH=2"
    echo "alloc/kheap.c -- $(features POISON SCOPES EVENTS)"
    echo "alloc/kheap.c -- $(features SMP HARDEN WIPE)"
    echo "alloc/kheap.c -- $(features SMP) $riscv -Ialloc/ports -DKHEAP_PORT=\\\"kheap_port_riscv_s.h\\\""
    for file in arch/riscv64/*.c kernel/*.c kernel/workloads/{,common/}*.c tests/bench/picolibc_heap.c; do
        echo "$file -- $all $riscv"
    done
    for file in tests/host/*.c tests/fuzz/*.c tests/bench/{host,leak_hunt,long_run,pairs,tide}.c "${clients[@]}" \
        examples/picolibc/*.c; do
        echo "$file -- $all $(features GUARD)"
    done
    for file in tests/prove/{inputs,states_hybrid}.c; do
        echo "$file -- -Ialloc -D_DEFAULT_SOURCE -DKHEAP_TABLE_SCANS"
    done
    echo "tests/prove/states_store.c -- -Ialloc -D_DEFAULT_SOURCE -DKHEAP_BACKEND=\\\"../backends/chaos.c\\\""
    echo "tests/prove/races.c -- $(features SMP SCOPES EVENTS)"
    echo "alloc/kheap.c -- -DKHEAP_BACKEND=\\\"../../tests/backends/broken.c\\\" -DDEFECT=0"
    echo "alloc/kheap.c -- -DKHEAP_BACKEND=\\\"../../tests/backends/free_list.c\\\""
}
tidy_jobs | sed "s|\$| $warnings $includes|" | xargs -L 1 -P "$(nproc)" clang-tidy --quiet 2>&1 |
    { grep -v ' generated\.$' || true; }
clang-tidy --quiet tests/prove/weak_memory.cpp -- -std=c++17 -Wall -Werror 2>&1 | { grep -v ' generated\.$' || true; }
echo "lint: clean"
