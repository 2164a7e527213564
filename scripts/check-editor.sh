#!/usr/bin/env bash
# Usage: check-editor.sh FILE...
# Part of `make lint`: clangd must understand each file when an editor opens it by itself.
set -euo pipefail

status=0
for file in "$@"; do
    if ! output=$(clangd --check="$file" --check-lines=1 --log=error 2>&1); then
        echo "$file: clangd cannot open it by itself:"
        echo "$output" | head -n 5
        status=1
    fi
done
exit $status
