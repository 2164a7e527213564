"""What the library costs a small system: code, stack, and calls that it cannot bound."""
import pytest
from conftest import ROOT, run
from stack import CallGraph

RISCV = "riscv64-unknown-elf-gcc -mcmodel=medany".split()
RV32 = RISCV + ["-march=rv32imc_zicsr", "-mabi=ilp32"]
RV64 = RISCV + ["-march=rv64imac_zicsr", "-mabi=lp64"]
INLINE_PORT = ["-DKHEAP_SMP=1", '-DKHEAP_PORT="kheap_port_riscv_s.h"']
LEAN = ["-DKHEAP_NO_WHOLE_PAGES=1"]
BARE = ["-ffreestanding", "-nostdlib", "-ffunction-sections", "-fdata-sections"]


@pytest.mark.parametrize("alloc, flags, most", [
    ("hybrid", RV32 + ["-Os"] + LEAN, 14.25), ("tlsf", RV32 + ["-Os"] + LEAN, 4), ("hybrid", RV32 + ["-Os"], 20.5),
    ("tlsf", RV32 + ["-Os"], 10), ("hybrid", RV64 + ["-O2"] + INLINE_PORT, 28.5)],
    ids=["hybrid-lean", "tlsf-lean", "hybrid-rv32", "tlsf-rv32", "hybrid-port"])
def test_create_alloc_and_free_link_little(dist, alloc, flags, most):
    folder = dist(alloc)
    run(*flags, *BARE, "-Wl,--gc-sections,--unresolved-symbols=ignore-all,-e,kheap_create,-u,kheap_alloc,-u,kheap_free",
        "kheap.c", cwd=folder)
    assert int(run("riscv64-unknown-elf-size", folder / "a.out").splitlines()[1].split()[0]) <= most * 1024


@pytest.mark.parametrize("alloc", ["hybrid", "tlsf"])
def test_an_unoptimised_call_needs_under_a_kib_of_stack(dist, alloc):
    graph = CallGraph(dist(alloc), *RV32, "-ffreestanding", "-O0", "-DKHEAP_PAGES=1")
    for name in "free realloc resize alloc alloc_aligned alloc_with add_region trim pages_add pages_alloc".split():
        assert 100 < graph.deepest(f"kheap_{name}")[0] < 1024, name


def test_no_bounded_step_is_left_to_the_c_librarys_memset(dist):
    """Picolibc's goes byte by byte, and without -ffreestanding the compiler turns loops into it."""
    callees = CallGraph(dist(), *RV64, "--specs=picolibc.specs", "-O2", *INLINE_PORT).callees
    assert not callees["fill_words"]
    for step in ("cache_create", "core_rebuild_step", "core_take_in"):
        calls = set().union(*(calls for name, calls in callees.items() if name.startswith(step)))
        assert "fill_words" in calls and not calls & {"memset", "memmove"}, step


@pytest.mark.parametrize("flags", [RV32, RV64 + INLINE_PORT], ids=["rv32", "port"])
def test_a_fast_path_at_os_copies_no_structure(dist, flags):
    callees = CallGraph(dist(), *flags, "-ffreestanding", "-Os").callees
    for name in ("kheap_free", "kheap_alloc", "kheap_realloc", "resize", "free_to_cache"):
        assert "memcpy" not in callees.get(name, ()), name


def test_a_free_under_freertos_is_quick_at_os(dist):
    folder = dist("tlsf")
    (folder / "string.h").write_text("#define memset __builtin_memset\n")
    run(*RV32, "-ffreestanding", "-nostdlib", "-Os", "-fno-tree-loop-distribute-patterns", "-fno-reorder-functions",
        "-I.", "-I", ROOT / "tests/clients/freertos",
        "-Wl,-Ttext=0x80000000", ROOT / "tests/clients/freertos/timed.c", "ports/heap_kheap.c", "kheap.c",
        ROOT / "kernel/string.c", cwd=folder)
    output = run("qemu-system-riscv32", "-M", "virt", "-bios", "none", "-nographic", "-nic", "none", "-icount", "0",
                 "-kernel", folder / "a.out")
    assert 50 < int(output) < 250
