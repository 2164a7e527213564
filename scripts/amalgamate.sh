#!/bin/sh
# Usage: amalgamate.sh /PATH/TO/BACKEND.c
# Prints the library as one C file: each private header is pasted where it is first included, and
# the public ones stay as includes. Pasting ignores #if, so a header that is first included under
# a condition must be needed only under that condition.
set -eu

BACKEND=$1 ROOT=$(cd "$(dirname "$0")/../alloc" && pwd -P) awk '
function base(path) { sub(/.*\//, "", path); return path }
function folder(path) { sub(/\/[^\/]*$/, "", path); return path }

function normal(path) {
    while (sub(/\/\.\//, "/", path) || sub(/\/[^\/]+\/\.\.\//, "/", path)) continue
    return path
}

# A file that is being pasted is open, and must not be opened again.
function exists(path,    line, status) {
    if (path in pasted) return 1
    status = (getline line < path)
    close(path)
    return status >= 0
}

# As the compiler would: beside the includer, and then in backends/.
function resolve(name, includer,    path) {
    path = normal(folder(includer) "/" name)
    return exists(path) ? path : normal(ENVIRON["ROOT"] "/backends/" name)
}

function paste(path,    line, quoted) {
    if (path in pasted) return
    if (!exists(path)) { print "amalgamate: cannot read " path > "/dev/stderr"; exit 1 }
    pasted[path] = 1
    while ((getline line < path) > 0) {
        split(line, quoted, "\"")
        if (line ~ /^#include KHEAP_BACKEND/) paste(normal(ENVIRON["BACKEND"]))
        else if (line !~ /^#include "/) print line
        else if (base(quoted[2]) ~ /^kheap.*\.h$/) print "#include \"" base(quoted[2]) "\""
        else paste(resolve(quoted[2], path))
    }
    close(path)
}

BEGIN {
    print "/* kheap with the back end " base(ENVIRON["BACKEND"]) ", as written by `make dist`. */"
    paste(ENVIRON["ROOT"] "/kheap.c")
}'
