#!/bin/sh
# Usage: riscv-gdb.sh ARGUMENT...
# Runs the first GDB that knows RISC-V.
for gdb in gdb-multiarch "${CROSS:-riscv64-unknown-elf-}gdb" gdb; do
    if "$gdb" -nx -batch -ex 'set architecture riscv:rv64' >/dev/null 2>&1; then
        exec "$gdb" "$@"
    fi
done
echo "no GDB here knows RISC-V" >&2
exit 1
