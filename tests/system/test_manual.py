"""The manual's examples and commands work as they are printed."""
import re

import pytest
from conftest import ROOT, run, slow
from toolchain import CLIENTS, RV64, STRICT, features

HARTS = (ROOT / "docs/harts.md").read_text()


@pytest.mark.parametrize("mode", ["s", slow("m")])
@pytest.mark.parametrize("number, built", enumerate(["kheap.o", "sysroot/lib/libkheap.a", "build/cmake/libkheap.a"]))
def test_a_ready_port_builds_by_each_command_of_the_docs(tmp_path, mode, number, built):
    for name in ("alloc", "arch", "kernel", "scripts", "Makefile", "CMakeLists.txt"):
        (tmp_path / name).symlink_to(ROOT / name)
    commands = re.search(r"(?s)for supervisor mode:\n\n```sh\n(.*?)```", HARTS)[1].split("\n\n")
    assert len(commands) == 3
    run("sh", "-ec", commands[number].replace("riscv_s.h", f"riscv_{mode}.h"), cwd=tmp_path)
    assert f"{mode}status" in run("riscv64-unknown-elf-objdump", "-d", tmp_path / built)


def test_the_docs_way_of_flushing_every_cpu_lets_a_trim_take_all(dist):
    folder = dist()
    blocks = re.findall(r"```c\n(.*?)```", HARTS, re.S)
    (folder / "from_the_docs.h").write_text(next(code for code in blocks if "on_each_cpu" in code))
    run("cc", *features("SMP"), '-DKHEAP_PORT="port.h"', "-I.", "-I", ROOT / "tests/host", "kheap.c",
        CLIENTS / "flush_everywhere.c", cwd=folder)
    run(folder / "a.out")


# Each hart swaps new blocks into one table and frees what was there, so blocks pass between the harts.
TWO_HARTS = r"""#include "kmalloc.c"
enum { SLOTS = 2000, RAM = 32 << 20 };
static void *slots[SLOTS];
static unsigned filled, flushed;
_Alignas(16) char stacks[2][16 << 10];
void _start(void);

/* OpenSBI jumps to the lowest address, and the linker puts this section there. */
__asm__(".pushsection .text.unlikely, \"ax\"; .globl _start; _start:"
        "mv tp, a0; addi t0, a0, 1; slli t0, t0, 14; lla sp, stacks; add sp, sp, t0; j run_hart; .popsection");

static void finish(bool passed)
{
    for (;;)
        *(volatile uint32_t *)0x100000 = passed ? 0x5555 : 0x13333;
}

static void start_hart(uintptr_t hart)
{
    __asm__ volatile("mv a0, %0; lla a1, _start; li a6, 0; li a7, 0x48534d; ecall" ::"r"(hart)
                     : "a0", "a1", "a6", "a7", "memory");
}

static void wait_for_both(unsigned *arrived)
{
    __atomic_add_fetch(arrived, 1, __ATOMIC_SEQ_CST);
    while (__atomic_load_n(arrived, __ATOMIC_SEQ_CST) < 2)
        continue;
}

void run_hart(uintptr_t hart)
{
    static unsigned started;
    bool boots = !heap;
    if (boots) {
        if (!kmalloc_init((void *)0x81000000, RAM))
            finish(false);
        start_hart(1 - hart);
    }
    wait_for_both(&started);
    for (size_t turn = 0; turn < 20000; turn++) {
        void *block = kmalloc(turn * 37 % (turn % 8 ? 500 : 20000));
        if (!block)
            finish(false);
        kfree(__atomic_exchange_n(&slots[turn * 7 % SLOTS], block, __ATOMIC_ACQ_REL));
        kfree(kmalloc_atomic(64));
    }
    bool has_grown = __atomic_load_n(&pages.free, __ATOMIC_RELAXED) < RAM - (1 << 20);
    wait_for_both(&filled);
    for (size_t slot = hart; slot < SLOTS; slot += 2)
        kfree(slots[slot]);
    kmalloc_idle();
    wait_for_both(&flushed);
    while (!boots)
        continue;
    kheap_trim(heap);
    finish(has_grown && kheap_check(heap) && pages.free == RAM);
}
"""


def test_the_docs_kmalloc_serves_two_harts_and_gives_every_page_back(dist):
    folder = dist()
    (folder / "kheap").symlink_to(".")
    code, command = re.search(r"(?s)```c\n(/\* kmalloc\.c .*?)```.*?```sh\n(.*?)```", HARTS).groups()
    (folder / "kmalloc.c").write_text(code)
    assert run("sh", "-ec", command, cwd=folder) == ""
    (folder / "kernel.c").write_text(TWO_HARTS)
    run(*RV64, "-O2", "-I.", "-nostdlib", "-fno-tree-loop-distribute-patterns", '-DKHEAP_PORT="kheap_port_riscv_s.h"',
        "-Wl,-N,-Ttext=0x80200000,--no-relax", "kernel.c", "kheap.o", ROOT / "kernel/string.c", cwd=folder)
    run("timeout", "60", "qemu-system-riscv64", "-M", "virt", "-smp", "2", "-nographic", "-nic", "none", "-kernel",
        folder / "a.out")


EXAMPLES = {f"{page.name}-{number}": code for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
            for number, code in enumerate(re.findall(r"```c\n(.*?)```", page.read_text(), re.S))
            if "int main" in code}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_in_the_docs_runs(once, tmp_path, name):
    cc = ["cc", *STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-I", ROOT / "alloc/include",
          *features("SCOPES SITES EVENTS GC PAGES")]
    library = once("for_examples", lambda folder: run(*cc, "-c", ROOT / "alloc/kheap.c", cwd=folder))
    (tmp_path / "example.c").write_text(EXAMPLES[name])
    run(*cc, "example.c", library / "kheap.o", cwd=tmp_path)
    run(tmp_path / "a.out")
