#!/usr/bin/env bash
# Usage: prune.sh FOLDER FEATURE...
# For `make dist ONLY=...`: removes every other feature from the kheap.c in FOLDER, and then the
# headers that it no longer includes. The word "none" stands for no feature.
set -euo pipefail

cd "$1"
kept=" ${*:2} "
has() { [[ $kept == *" $1 "* ]]; }
! has POISON || kept+="GUARD "
! has SCAN || kept+="SITES "

settings=()
preamble=
for feature in SMP GUARD HARDEN WIPE POISON SCOPES SITES SCAN EVENTS GC MALLOC PAGES; do
    macro=KHEAP_$feature
    if has $feature; then
        settings+=("-D$macro=1")
        preamble+="#undef $macro\n#define $macro 1\n"
    else
        settings+=("-D$macro=0")
        preamble+="#if defined($macro) && $macro\n"
        preamble+="#error \"this kheap.c was made without $macro: add $feature to ONLY in make dist\"\n#endif\n"
    fi
done

# unifdef does not expand the library's own macros, so it is told those that follow from the above.
has SMP || settings+=(-D{MANY_CPUS,CPU_CACHES,CACHES_HAVE_LOCKS,PORT_IS_INLINE,PORT_IS_THE_LOCK}"=0")
has SCOPES || has SITES || has EVENTS || settings+=(-DOBSERVED=0)
if has GUARD || ! grep -q '^#define BACKEND_FAST 1' kheap.c; then
    settings+=(-D{CORE_IS_FAST,CPU_CACHES,CACHES_HAVE_LOCKS}"=0")
fi

unifdef -x2 -B "${settings[@]}" kheap.c >pruned.c

# The library undefines each of its names before it defines them. Those that have gone need no line.
{
    head -n 1 pruned.c
    printf '/* The optional features that were kept, and are always on: %s. */\n%b' "${*:2}" "$preamble"
    awk 'NR == FNR { if ($1 != "#undef") for (n = split($0, words, /[^A-Za-z0-9_]+/); n; n--) used[words[n]]; next }
         FNR > 1 && ($1 != "#undef" || $2 in used)' pruned.c pruned.c
} >kheap.c
rm pruned.c

# A port is kept for KHEAP_PORT to name. Any other header is kept if some file that stays includes it.
# Removing one header may leave another unused, hence the passes.
has SMP || rm kheap_port_*.h
for _ in 1 2 3; do
    for header in kheap_*.h; do
        [[ ! -e $header || $header == kheap_port_* ]] || grep -qE "#include [<\"]${header}[>\"]" ./*.[ch] ports/* ||
            rm "$header"
    done
done
