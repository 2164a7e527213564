#!/usr/bin/env bash
# Usage: setup.sh GOAL
# Finds what `make GOAL` needs and lacks. With apt it installs that: at once as root, after asking
# otherwise. Without apt, when declined, or if an installed package would have to go, it lists the
# packages and fails. Like every script of `make run`, it runs under macOS's Bash 3.2.
set -euo pipefail

goal=$1
here=$(dirname "$0")
cross=${CROSS:-riscv64-unknown-elf-}
qemu=${QEMU:-qemu-system-riscv64}
missing=()
purpose="make $goal"
[[ $goal != backtrace ]] || purpose="a backtrace"
[[ $goal != prune ]] || purpose="make dist with ONLY"

die() {
    echo "$purpose: $*" >&2
    exit 1
}

# need PACKAGE PROBE...
need() {
    "${@:2}" >/dev/null 2>&1 </dev/null || missing+=("$1")
}

# links COMPILER HEADER FLAG...
links() {
    printf '#include <%s>\nint main(void) { return 0; }\n' "$2" |
        "$1" -x c - -o /dev/null "${@:3}"
}

# Of the GCC that is installed, or else of the one that apt would install.
default_gcc_version() {
    { gcc -dumpversion || apt-cache depends gcc; } 2>/dev/null | grep -oE '^[0-9]+|: gcc-[0-9]+$' | grep -oE '[0-9]+' ||
        echo N
}

has_fuzzer() {
    echo 'int LLVMFuzzerTestOneInput(void) { return 0; }' |
        clang -x c - -fsanitize=fuzzer,address -o /dev/null
}

has_module() {
    "$here/python.sh" -c "import importlib.util as u; exit(not u.find_spec('$1'))"
}

has_firmware() {
    local folder
    # Without QEMU there is no telling; its package brings the firmware.
    for folder in $("$qemu" -L help 2>/dev/null); do
        set -- "$folder"/opensbi-riscv64-*
        [[ ! -e $1 ]] || return 0
    done
    ! command -v "$qemu"
}

# examples/rust/stress needs 1.82.
is_recent_rust() {
    [[ $("/usr/bin/$1" --version) =~ \ 1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= 82))
}

# with_rust_source PROBE...
# A tool counts only beside a source that can be built, so that all come from one release.
with_rust_source() {
    local source=/usr/lib/rustlib/src/rust
    [[ -d $source/library/vendor || -d $source/vendor ]] && "$@"
}

need_kernel() {
    need gcc-riscv64-unknown-elf command -v "${cross}gcc"
}

# The kernel builds with any cross compiler. The tests' sizes and counts are those of this one.
need_reference_compiler() {
    need gcc-riscv64-unknown-elf command -v riscv64-unknown-elf-gcc
}

need_run() {
    need_kernel
    need qemu-system-misc command -v "$qemu"
    need opensbi has_firmware
}

need_backtrace() {
    need gdb-multiarch "$here/riscv-gdb.sh" --version
}

need_replay() {
    need_run
    need python3 has_module lzma
}

need_report() {
    need_replay
    need python3-plotly has_module plotly
}

need_host() {
    need gcc command -v cc
    need libc6-dev links cc stdio.h
}

need_picolibc() {
    need_reference_compiler
    need picolibc-riscv64-unknown-elf riscv64-unknown-elf-gcc --specs=picolibc.specs -E -x c -
}

need_bench() {
    need_report
    need_host
    need_picolibc
    need libmimalloc-dev links cc mimalloc.h -lmimalloc
    need time type -P time
    need valgrind command -v valgrind
    need lua5.4 command -v lua5.4
    need sqlite3 command -v sqlite3
}

need_fuzz() {
    need_host
    need clang command -v clang
    need libclang-rt-dev has_fuzzer
    need libcmocka-dev links cc stdio.h -lcmocka
    need device-tree-compiler command -v dtc
}

need_coverage() {
    need_host
    need libcmocka-dev links cc stdio.h -lcmocka
    need lcov command -v lcov
}

need_prune() {
    need unifdef command -v unifdef
}

need_pytest() {
    need python3-pytest has_module pytest
    need python3-pytest-xdist has_module xdist
}

# gcc-multilib conflicts with every Linux cross compiler. These are the packages beneath it; all that
# it adds is a link to the kernel's headers, for which the tests pass -idirafter.
need_32_bits() {
    if [[ $(uname -m) == x86_64 ]]; then
        local flags=(-m32 -idirafter /usr/include/x86_64-linux-gnu)
        need libc6-dev-i386 links cc errno.h "${flags[@]}"
        need "lib32gcc-$(default_gcc_version)-dev" links cc errno.h "${flags[@]}"
        need qemu-user command -v qemu-i386
    fi
}

need_test() {
    need_backtrace
    need_report
    need_bench
    need_fuzz
    need_prune
    need_pytest
    need g++ command -v g++
    need xz-utils command -v xz
    need lld command -v ld.lld
    need llvm command -v llvm-addr2line
    for tool in cmake git pkg-config; do
        need "$tool" command -v "$tool"
    done
    need_32_bits
}

# Debian's Rust, whatever is first on PATH. In Debian 12 only the "web" packages are new enough, and
# in 13 only they have the crates that `core` is built with.
need_rust() {
    local web=
    ! grep -qsxE 'VERSION_CODENAME=(bookworm|trixie)' /etc/os-release || web=-web
    need "rustc$web" with_rust_source is_recent_rust rustc
    need "cargo$web" with_rust_source is_recent_rust cargo
    need "rust$web-src" with_rust_source true
    need "rustfmt$web" with_rust_source test -x /usr/bin/rustfmt
    need "rust$web-clippy" with_rust_source test -x /usr/bin/clippy-driver
    need lld command -v ld.lld
}

need_test-extra() {
    need_run
    need_reference_compiler
    need_host
    need_rust
    need gcc-arm-none-eabi command -v arm-none-eabi-gcc
    need libnewlib-arm-none-eabi links arm-none-eabi-gcc stdio.h --specs=nosys.specs
    need qemu-user command -v qemu-arm
    need clang command -v clang
    need git command -v git
    need_report
    need chromium command -v chromium
    need chromium-driver command -v chromedriver
    need python3-selenium has_module selenium
    need_pytest
}

need_relacy() {
    need g++ command -v g++
    need relacy-dev test -f /usr/include/relacy/relacy.hpp
}

need_prove() {
    need_run
    need_reference_compiler
    need_host
    need_relacy
    need python3-networkx has_module networkx
    need_pytest
    need_32_bits
}

need_lint() {
    need_relacy
    need_report
    need_bench
    need libcmocka-dev links cc stdio.h -lcmocka
    for tool in clang-format clang-tidy clangd shellcheck; do
        need "$tool" command -v "$tool"
    done
    need eslint test -x /usr/bin/eslint
    need flake8 has_module flake8
    need mypy has_module mypy
}

find_missing() {
    missing=()
    "need_$goal"
    ((${#missing[@]})) || return 0
    local names
    names=$(printf '%s\n' "${missing[@]}" | sort -u)
    read -r -a missing <<<"${names//$'\n'/ }"
}

# A tool that the user named is not ours to replace.
[[ $cross == riscv64-unknown-elf- ]] || command -v "${cross}gcc" >/dev/null ||
    die "CROSS=$cross, but there is no ${cross}gcc"
[[ $qemu == qemu-system-riscv64 ]] || command -v "$qemu" >/dev/null ||
    die "QEMU=$qemu, but there is no such program"
[[ -z ${PYTHON:-} ]] || command -v "$PYTHON" >/dev/null ||
    die "PYTHON=$PYTHON, but there is no such program"

find_missing
((${#missing[@]})) || exit 0
echo "$purpose needs these packages: ${missing[*]}" >&2
command -v apt-get >/dev/null || die "install what your system calls those Debian packages"

advice="install them with: sudo apt-get install --no-remove --no-install-recommends ${missing[*]}"
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
if [[ $(id -u) != 0 ]]; then
    answer=
    [[ -t 0 ]] && command -v sudo >/dev/null && read -r -p "Install them with sudo? [y/N] " answer
    [[ $answer == [yY]* ]] || die "$advice"
    apt=(sudo "${apt[@]}")
fi

"${apt[@]}" update >&2 || echo "apt-get update failed; trying the lists that are there" >&2
find_missing # some names come from the lists
# Later releases have moved RISC-V out of qemu-system-misc.
if [[ ${missing[*]} == *qemu* && $(apt-cache pkgnames qemu-system-riscv) ]]; then
    apt-cache show qemu-system-riscv 2>/dev/null | grep -q ^Package && missing+=(qemu-system-riscv)
fi

doomed=$(LC_ALL=C apt-get --simulate install --no-install-recommends "${missing[@]}" 2>/dev/null |
    grep -oE '^Remv [^ ]+' || true)
doomed=${doomed//Remv /}
[[ -z $doomed ]] || die "nothing has been installed, as apt would have to remove: ${doomed//$'\n'/ }." \
    "If you can do without those, run: sudo apt-get install ${missing[*]}"
"${apt[@]}" install -y --no-remove --no-install-recommends "${missing[@]}" >&2 </dev/null ||
    die "apt-get failed; $advice"

find_missing
((${#missing[@]} == 0)) || die "installed, but still not usable (check PATH): ${missing[*]}"
