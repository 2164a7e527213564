#!/usr/bin/env bash
# Usage: mebibytes.sh SIZE
# Prints a size as QEMU's -m takes it in whole MiB, or fails.
[[ $1 =~ ^([0-9]{1,9}(\.[0-9]+)?)([kKmMgG]?)$ ]] || exit 1
case ${BASH_REMATCH[3]} in
[kK]) scale=1/1024 ;;
[gG]) scale=1024 ;;
*) scale=1 ;;
esac
awk -v size="${BASH_REMATCH[1]}" "BEGIN { printf \"%.0f\\n\", int(size * $scale) }"
