"""The checks of `make prove`. Each takes a folder with the library's source, and one to build in."""
import re
import subprocess
from functools import cache

from conftest import BUILD, ROOT, Violation, require, run
from paths import NEVER, Paths, Program
from stack import CallGraph

HERE = ROOT / "tests/prove"
HOST = "cc -std=c11 -g -Werror -Wall -Wextra -Wconversion -Wshadow".split()
RISCV = "riscv64-unknown-elf-gcc -mcmodel=medany -ffreestanding -nostdlib -ffunction-sections".split()
RV32, RV64 = ["-march=rv32imac_zicsr", "-mabi=ilp32"], ["-march=rv64imac_zicsr", "-mabi=lp64"]
INLINE_PORT = ["-DKHEAP_SMP=1", '-DKHEAP_PORT="kheap_port_riscv_s.h"', "-I", ROOT / "alloc/ports"]


def verdict(*command):
    done = subprocess.run([str(word) for word in command], text=True, capture_output=True, timeout=300)
    require(done.returncode != 1 and done.returncode >= 0, done.stdout or f"it died of signal {-done.returncode}")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def backend(library, name):
    return f'-DKHEAP_BACKEND="{library}/backends/{name}.c"'


def all_inputs(library, folder, flags, *names):
    run(*HOST, *flags.split(), "-DKHEAP_TABLE_SCANS", "-I", library, "-idirafter", "/usr/include/x86_64-linux-gnu",
        HERE / "inputs.c", "-o", folder / "inputs")
    emulator = ["qemu-i386"] * ("-m32" in flags)  # not every kernel runs such programs
    return verdict(*emulator, folder / "inputs", *names)


def all_states(library, folder, name, *arguments):
    source = HERE / ("states_hybrid.c" if name == "hybrid" else "states_store.c")
    pages = {"adjoining": 3, "scattered": 3, "pages": 4, "margin": 4}.get(arguments[0])
    grants = [f"-DGRANTS={pages}"] if pages else []
    run(*HOST, "-O2", "-no-pie", "-D_DEFAULT_SOURCE", backend(library, name), *grants, "-I", library, source,
        "-o", folder / "states")
    return verdict(folder / "states", *arguments)


RACE_BUILDS = {"linked": [], "inline": ['-DKHEAP_PORT="race_port.h"'],
               "observed": ["-DKHEAP_SCOPES=1", "-DKHEAP_EVENTS=1"]}


def all_interleavings(library, folder, build, preemptions):
    flags = ["-Og", "-fno-pie", "-fsanitize=thread", "-DKHEAP_SMP=1", "-DKHEAP_MAX_CPUS=2", *RACE_BUILDS[build]]
    run(*HOST, *flags, "-I", library / "include", "-I", HERE, "-c", library / "kheap.c", HERE / "races.c", cwd=folder)
    run("g++", "-no-pie", "kheap.o", "races.o", BUILD / "prove/weak_memory.o", "-o", "races",
        "-Wl,--wrap=memset,--wrap=memcpy,--wrap=memmove", cwd=folder)

    @cache
    def line_at(address):
        frames = run("addr2line", "-fipse", folder / "races", hex(address)).splitlines()
        return re.sub(r" \(discriminator \d+\)| \(inlined by\) ", "", next((
            frame for frame in frames if "atomics.h" not in frame), frames[0]))

    found = []
    for race, most in preemptions.items():
        try:
            found.append(f"{race}: " + re.search(r"iterations: (\d+)", verdict(folder / "races", race, most))[1])
        except Violation as violation:
            history = str(violation).split("thread 0:")[0]
            lines = [line for line in history.splitlines() if line and "in before" not in line]
            text = re.sub(r", pc\((\d+)\)", lambda match: line_at(int(match[1])), "\n".join([race, *lines]))
            raise Violation(text) from None
    return "interleavings of " + ", ".join(found)


def figures(text):
    return [int(figure.replace(",", "")) for figure in re.findall(r"\d[\d,]*", text)]


def stated_bounds(name):
    """The figures of a row in docs/time-bounds.md."""
    page = (ROOT / "docs/time-bounds.md").read_text().replace("`", "")
    return figures(re.search(rf"(?m)^\| {name} (\| \d.*)", page)[1])


def within(found, stated, what):
    require(found <= stated, f"{what}: {found:,.0f}, but {stated:,} is stated")
    return f"{what}: {found:,.0f}"


def deepest_stacks(library, folder, build):
    """`build` is a row's name in docs/porting.md."""
    row = re.search(rf"(?m)^\| {re.escape(build)} (\| \d.*)", (ROOT / "docs/porting.md").read_text())[1]
    flags = [backend(library, build.split("`")[1]), *(f"-D{macro}=1" for macro in re.findall(r"KHEAP_\w+", build)),
             *INLINE_PORT * ("inline port" in build)]
    targets = [(*RV32, "-Os"), (*RV32, "-O2"), (*RV64, "-Os"), (*RV64, "-O2")]
    found = []
    for target, stated in zip(targets, figures(" ".join(row.split("|")[-5:])), strict=True):
        graph = CallGraph(folder, *RISCV, *target, *flags, source=library / "kheap.c")
        size, chain = max(graph.deepest(name) for name in graph.frames if name.startswith("kheap_"))
        require(size <= stated, f"{size} bytes with {' '.join(target)}, but {stated} are stated: {' > '.join(chain)}")
        found.append(size)
    return f"bytes of stack: {found}"


TREE_LEVELS, IDLE_KINDS, MAP_PROBES = 24, 8, 8  # these depend on the heap, and docs/testing.md states them


def loop_limits(library):
    """The most turns of each function's loops. One that has gained a loop has to be looked at again."""
    source = "".join(path.read_text() for path in sorted(library.rglob("*.h")))
    probes = int(re.search(r"#define BIN_PROBES (\d+)", source)[1])
    reach = int(re.search(r"#define BOUNDARIES_REACH \(\(size_t\)(\d+) << 20\)", source)[1]) << 20
    loops_and_turns = {
        "regions_from": (1, TREE_LEVELS + 1), "regions_link_to": (1, TREE_LEVELS + 1),
        "regions_insert": (1, TREE_LEVELS + 1), "regions_remove": (1, TREE_LEVELS + 1),
        "core_idle_page_block": (1, IDLE_KINDS + 1), "core_find_page_block": (1, IDLE_KINDS + 1),
        "page_map_probe": (1, MAP_PROBES),
        "bins_pick": (1, probes),
        "bin_for": (1, 5),  # 31 bits of length, of which the table takes 7 and each turn 5
        "bins_above": (1, 2),  # the words of the bitmap
        "regions_checksum": (1, 7),  # the words before the seal
        "boundaries_move_up": (1, reach // 4096 // 64 + 4),
        "fill_words": (2, 4),  # a record. A word of seams is either filled or copied, which is dearer
        "supply_request": (1, None),  # longest_paths_of_tlsf counts its turns
    }
    for name, (loops, _) in loops_and_turns.items():
        body = re.search(rf"(?ms)^\w[^;{{}}]*\b{name}\([^;{{}}]*\)\n{{\n.*?^}}", source)[0]
        require(len(re.findall(r"\b(for|while) \(", body)) == loops, f"a loop in {name} has no limit")
    return {name: turns for name, (_, turns) in loops_and_turns.items()}


RETRIES = ["retry_plain", "retry_aligned"]
POINTERS = {"supply_request": RETRIES, "fetch_grant": [], "take_grant": [], "call_on_exhausted": []}
CALLS = ["kheap_alloc", "kheap_alloc_aligned", "kheap_alloc_with", "kheap_free"]
SMALL_STRUCTURES = {"memset": 100, "memcpy": 200}  # all that these paths clear or copy, but for KHEAP_ZERO

# What one call of tlsf's can do in the slow path's loop, before `on_exhausted`.
GRANTS_TAKEN = 4  # one that falls short, one that waits for its record, and two for the record
TURNS_WITHOUT_GROWTH = 4  # two that make room at the hook, one that gives up the waiting grant, and the last
TAKEN_WITHOUT_GROWTH = 2  # that waiting grant, and an idle one, which ends the call


PORTS = {"no port": [], "inline port": INLINE_PORT,
         "linked port": ["-DKHEAP_SMP=1", "-I", ROOT / "alloc/include", "-I", ROOT / "alloc/ports",
                         ROOT / "arch/riscv64/port.c"]}


def paths_in(library, folder, name, port):
    run(*RISCV, *RV64, "-O2", "-g", "-fno-tree-loop-distribute-patterns", "-e", "kheap_create", backend(library, name),
        *PORTS[port], library / "kheap.c", ROOT / "kernel/string.c", "-o", folder / "program")
    program, limits = Program(folder / "program"), loop_limits(library)
    return lambda costs, extras=None, **turns: Paths(program, limits | turns, POINTERS, costs, extras)


def longest_paths_of_tlsf(library, folder, port):
    paths = paths_in(library, folder, "tlsf", port)
    short, long, for_each_grant, interrupts_off = stated_bounds("tlsf")
    left_out = {"refuse_free": NEVER, "lock_await": NEVER, "unlock_and_give_back": NEVER}
    usual = paths(left_out | {"place_slowly": NEVER, "core_open_page_block": NEVER, "memset": 0})
    known = left_out | SMALL_STRUCTURES
    making_page_block = paths(known).longest("core_add_page_block")
    # A grant either lengthens a region whose seams have to move, or changes the tree.
    taking_in = max(paths(known, boundaries_move_up=1).longest("core_take_in"),
                    paths(known, regions_link_to=1, regions_insert=1, regions_remove=1).longest("core_take_in"))

    # Those two are dear and rare, so they are counted apart. A step that gives back is left to the search.
    rest = known | dict.fromkeys(["core_take_in", "core_add_page_block", "give_back_grants"], 0)

    def call_with(turns, **hooks):
        return max(map(paths(rest, {"call_on_exhausted": NEVER} | hooks, supply_request=turns).longest, CALLS))
    turn, opening = call_with(2) - call_with(1), paths(rest).longest("place_at_once")
    within(turn, for_each_grant, "a turn in which the hook refuses")
    growing = (call_with(TURNS_WITHOUT_GROWTH, fetch_grant=NEVER) + TAKEN_WITHOUT_GROWTH * taking_in
               + making_page_block + GRANTS_TAKEN * max(turn + taking_in - for_each_grant, 0))

    # The lock is dropped around the hook. After that, a grant is measured against the need twice.
    rest["core_grant_for"] = 0
    after_hook = call_with(2) - call_with(1) + 2 * paths(known).longest("core_grant_for") + making_page_block
    locked = taking_in + max(turn, after_hook, opening)
    return "; ".join([*(within(usual.longest(call), short, call) for call in CALLS),
                      within(growing, long, "growing, less the allowances"),
                      within(locked, interrupts_off, "locked")])


def longest_fast_paths(library, folder, port):
    slow = dict.fromkeys(["place_plain", "place_aligned", "free_slowly", "span_settle", "settle_and_give_back"], NEVER)
    stated, = stated_bounds("hybrid, fast path")
    paths = paths_in(library, folder, "hybrid", port)(slow)
    return "; ".join(within(paths.longest(call), stated, call) for call in CALLS if call != "kheap_alloc_with")


def dearest_calls(library, folder, row, *settings):
    """The seeded, hostile workload of the kernel. Its counts repeat exactly."""
    name = row.split(",")[0]
    output = run("make", "run", f"BUILD={folder}", "WORKLOAD=bounds", "MEM=288M", f"KERNEL_LIBRARY={library}/kheap.c",
                 f"ALLOC={library}/backends/{name}.c", *["FEATURES=SMP"] * ("many" in row), *settings)
    worst, mean = ({line: float(figure) for line, figure in re.findall(rf"(?m)^(An? .*), {kind}: ([\d.]+)", output)}
                   for kind in ("worst", "mean"))
    short, long, *_, interrupts_off = stated_bounds(row)
    if "KERNEL_PORT=timed" in settings:  # which makes every call longer
        assert worst["A stretch with interrupts off"] > short
        return within(worst["A stretch with interrupts off"], interrupts_off, "interrupts off")
    assert len(worst) == 15 and max(worst.values()) > short
    for line, figure in worst.items():
        is_short = line.startswith("A free") and "keep_free" not in line or "does not wait" in line
        after_thinning = 1500 * (name == "hybrid")
        within(figure, short if "with room" in line else short + after_thinning if is_short
               else interrupts_off if "at once" in line else long, line)
    within(mean["A call of kheap_pages among 4096 runs"], 3999, "a call of kheap_pages")
    if name == "hybrid":
        within(mean["A loop over five small sizes"], 45 if "many" in row else 30, "a loop over five sizes")
    if row == "hybrid":
        within(max(figure for line, figure in mean.items() if "500 regions" in line), 149.9, "among 500 regions")
    return f"the dearest call: {max(worst.values()):,.0f}"
