#!/usr/bin/env bash
# Usage: qemu.sh KERNEL [QEMU OPTION...]
# Boots KERNEL with MEM and SMP, copies its serial output, and exits with the guest's status. It
# stops a guest that is silent for TIMEOUT seconds, or runs 20 times as long; 0 lifts both limits.
set -euo pipefail

qemu=${QEMU:-qemu-system-riscv64}
timeout=${TIMEOUT:-30}
oldest_qemu=6

die() {
    echo "kheap: $*" >&2
    exit 1
}

[[ $("$qemu" --version 2>&1) =~ version\ (([0-9]+)[0-9.]*) ]] || die "$qemu does not run"
((BASH_REMATCH[2] >= oldest_qemu)) ||
    die "QEMU ${BASH_REMATCH[1]} is too old: version $oldest_qemu or later is needed"

exec {serial}< <(exec "$qemu" -machine virt -m "${MEM:-128M}" -smp "${SMP:-1}" -bios default \
    -display none -monitor none -serial stdio -nic none -no-reboot -kernel "$@" </dev/null 2>&1)
pid=$!
trap 'kill -KILL "$pid" 2>/dev/null || true' EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

patience=()
((timeout == 0)) || patience=(-t "$timeout")
while true; do
    status=0
    IFS= read -r -u "$serial" "${patience[@]}" line || status=$?
    [[ $status != 0 && -z $line ]] || printf '%s\n' "${line%$'\r'}"
    ((status <= 128)) || die "the guest hangs: no output for $timeout seconds (see TIMEOUT)"
    ((status == 0)) || break
    # QEMU would call this a success.
    [[ $line != *"terminating on signal"* ]] || die "QEMU was stopped before the guest finished"
    ((timeout == 0 || SECONDS < 20 * timeout)) ||
        die "the guest is still running after $SECONDS seconds (see TIMEOUT)"
done
trap - EXIT
wait "$pid"
