#!/usr/bin/env bash
# Usage: run.sh KERNEL [QEMU OPTION...]
# `make run`: turns the make variables, which are in the environment, into a boot of KERNEL.
set -euo pipefail

here=$(dirname "$0")
kernel=$1
options=(-append "grow=$GROW keep=$((KEEP))" "${@:2}")
[[ $ICOUNT == 0 ]] || options+=(-icount "shift=0,sleep=off")

"$here/qemu.sh" "$kernel" "${options[@]}"
