#!/bin/sh
# Usage: amalgamate.sh /PATH/TO/BACKEND.c
# Prints the library as one C file: each private header is pasted where it is first included, and
# the public ones stay as includes. Pasting ignores #if, so a header that is first included under
# a condition must be needed only under that condition. The names that the library defines are
# undefined first, at the place that alloc/prelude.h marks.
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

# As the compiler would: beside the includer, and then in backends/. The links there lead into compat/.
function resolve(name, includer,    path) {
    path = normal(folder(includer) "/" name)
    if (!exists(path)) path = normal(ENVIRON["ROOT"] "/backends/" name)
    sub(/\/backends\/parts\//, "/backends/compat/parts/", path)
    return path
}

# Those of the library alone: a back end from elsewhere may take its settings from the command line.
function note(text) {
    sub(/[^A-Za-z0-9_].*/, "", text)
    if (text !~ /^(KHEAP_|kheap_|static$|ENOMEM$|EINVAL$)/ && !(text in noted)) names[noted[text] = ++name_count] = text
}

# Notes the macro, function or constants that a line defines.
function note_names(line) {
    if (line ~ /^enum .*\{/) in_enum = 1
    if (sub(/^#define /, "", line)) note(line)
    else if (line ~ /^(static|[A-Z_]*INLINE[A-Z_]*|HELPER|OUTLINE|COLD) [^=(]*[a-z]\(/) {
        sub(/\(.*/, "", line)
        sub(/.*[ *]/, "", line)
        note(line)
    }
    while (in_enum && match(line, /[A-Z]+_[A-Z_]+( =|,| \}|$| +\/\*)/)) {
        note(substr(line, RSTART))
        line = substr(line, RSTART + RLENGTH - 1)
    }
    if (line ~ /\}/) in_enum = 0
}

function keep(line) { lines[++line_count] = line }

function paste(path,    line, quoted) {
    if (path in pasted) return
    if (!exists(path)) { print "amalgamate: cannot read " path > "/dev/stderr"; exit 1 }
    pasted[path] = 1
    while ((getline line < path) > 0) {
        if (index(path, ENVIRON["ROOT"] "/") == 1) note_names(line)
        split(line, quoted, "\"")
        if (line ~ /^#include KHEAP_BACKEND/) paste(normal(ENVIRON["BACKEND"]))
        else if (line !~ /^#include "/) keep(line)
        else if (base(quoted[2]) ~ /^kheap.*\.h$/) keep("#include \"" base(quoted[2]) "\"")
        else paste(resolve(quoted[2], path))
    }
    close(path)
}

BEGIN {
    print "/* kheap with the back end " base(ENVIRON["BACKEND"]) ", as written by `make dist`. */"
    paste(ENVIRON["ROOT"] "/kheap.c")
    for (at = 1; at <= line_count; at++) {
        print lines[at]
        if (lines[at] ~ /undefines every name/)
            for (nth = 1; nth <= name_count; nth++) print "#undef " names[nth]
    }
}'
