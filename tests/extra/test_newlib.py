"""KHEAP_MALLOC in place of newlib's allocator, and one hart on a Cortex-M0. Debian has newlib for ARM only."""
import shutil

import pytest
from conftest import ROOT, run

ARM = ["arm-none-eabi-gcc", "-mthumb", "-Os", "-Wall", "-Wextra", "-Werror"]
# newlib 4.5 links its stdio into every program, and QEMU 10 cannot load one at the default address.
FOR_QEMU = ["-nostartfiles", "--specs=nosys.specs", "-Wl,-Ttext-segment=0x100000"]


@pytest.fixture
def dist(make, build, tmp_path):
    make("dist")
    shutil.copytree(build / "dist", tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.mark.parametrize("specs", [[], ["--specs=nano.specs"]], ids=["full", "nano"])
@pytest.mark.parametrize("memory", [3 << 10, 96 << 10])
def test_newlib_keeps_no_allocator_of_its_own(dist, specs, memory):
    run(*ARM, *specs, *FOR_QEMU, "-DKHEAP_MALLOC=1", f"-DSBRK_BYTES={memory}", "kheap.c",
        ROOT / "tests/clients/libc_names.c", cwd=dist)
    run("qemu-arm", dist / "a.out")
    names = run("arm-none-eabi-nm", dist / "a.out")
    assert "__malloc_av_" not in names and "__malloc_free_list" not in names


def test_one_hart_links_on_a_cortex_m0(dist):
    (dist / "primask.h").write_text("""
        static inline unsigned kheap_port_cpu(void) { return 0; }
        static inline uintptr_t kheap_port_irq_save(void)
        { uintptr_t state; __asm__ volatile("mrs %0, primask; cpsid i" : "=r"(state) :: "memory"); return state; }
        static inline void kheap_port_irq_restore(uintptr_t state)
        { __asm__ volatile("msr primask, %0" :: "r"(state) : "memory"); }\n""")
    features = [f"-DKHEAP_{name}=1" for name in ("SMP", "SCOPES", "SITES", "EVENTS", "MAX_CPUS")]
    run(*ARM, "-mcpu=cortex-m0", "--specs=nosys.specs", *features, '-DKHEAP_PORT="primask.h"', "-I.", "kheap.c",
        ROOT / "tests/clients/small.c", cwd=dist)
    assert "cpsid" in run("arm-none-eabi-objdump", "-d", dist / "a.out")
