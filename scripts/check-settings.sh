#!/usr/bin/env bash
# Usage: check-settings.sh ALLOC GROW WORKLOAD MEM SMP KEEP TIMEOUT ICOUNT FEATURES KERNEL_PORT CHECK ONLY
# Prints what is wrong with the first bad make variable, and its right values; otherwise nothing.
set -euo pipefail

alloc=$1 grow=$2 workload=$3 mem=$4 smp=$5 keep=$6 timeout=$7 icount=$8 features=$9
root=$(dirname "$0")/..

# Below this, QEMU puts the device tree on top of the kernel.
least_mem=5

reject() {
    echo "$1=$2 is not valid: use $3"
    exit
}

# one_of NAME VALUE CHOICES [MORE HELP]
one_of() {
    [[ $2 =~ ^[[:alnum:]]+$ && " $3 " == *" $2 "* ]] || reject "$1" "$2" "${3// /, }${4:-}"
}

# in_range NAME VALUE LOWEST HIGHEST
in_range() {
    if [[ ! $2 =~ ^(0|[1-9][0-9]{0,8}|0[xX][[:xdigit:]]{1,8})$ ]] || (($2 < $3 || $2 > $4)); then
        reject "$1" "$2" "a number from $3 to $4"
    fi
}

names_in() {
    basename -s .c "$root/$1"/*.c | paste -s -d ' ' -
}

[[ $alloc == *.c && -f $alloc ]] ||
    one_of ALLOC "$alloc" "$(names_in alloc/backends)" ", or the path of a .c file that exists"
one_of GROW "$grow" "exact double request all"
one_of WORKLOAD "$workload" "$(names_in kernel/workloads)"
in_range SMP "$smp" 1 64
in_range KEEP "$keep" 1 0x7fff
in_range TIMEOUT "$timeout" 0 86400
one_of CHECK "${11}" "0 1"
[[ ${11} == 0 || $workload == stress || $workload == replay ]] ||
    reject CHECK "${11}" "0 with WORKLOAD=$workload; only stress and replay can be checked"
one_of ICOUNT "$icount" "0 1"
one_of KERNEL_PORT "${10}" "inline linked timed"
all_features="SMP GUARD HARDEN WIPE POISON SCOPES SITES SCAN EVENTS GC MALLOC PAGES"
for feature in $features; do
    one_of FEATURES "$feature" "$all_features" ", with spaces between"
done
for feature in ${12}; do
    [[ ${12// /} == none ]] || one_of ONLY "$feature" "$all_features" ", with spaces between; or just none"
done

mebibytes=$("$root/scripts/mebibytes.sh" "$mem") || reject MEM "$mem" "a size such as 32M or 1G"
((mebibytes >= least_mem)) ||
    echo "MEM=$mem is too small for the firmware, the kernel and the device tree:" \
        "use ${least_mem}M or more"
