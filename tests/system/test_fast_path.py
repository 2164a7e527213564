"""The instructions that it takes to free a small block and allocate another. The counts repeat exactly, so each limit
is less than one above the dearer of GCC 12 and 14. Whoever adds to a fast path has to raise it, and say why."""
import platform
import random
import re

import pytest
from conftest import run
from kheap_tools.callgrind import instructions_a_pair

INLINE_PORT = ["-DKHEAP_SMP=1", '-DKHEAP_PORT="bench_port.h"']


def is_a_known_host():
    return platform.machine() == "x86_64" and run("cc", "-dumpversion").strip() in ("12", "14")


@pytest.mark.parametrize("settings, most", [([], 55), (["FEATURES=SMP", "KERNEL_PORT=inline"], 68)],
                         ids=["one CPU", "inline port"])
def test_on_risc_v(make, tmp_path, settings, most):
    choose, live = random.Random(1), 2048
    blocks = [*range(live), *(choose.randrange(live) for _ in range(100_000))]
    (tmp_path / "pairs.rep").write_text("".join(
        f"f {block}\n" * (step >= live) + f"a {block} {choose.randint(8, 408)}\n" for step, block in enumerate(blocks)))
    output = make("run", "WORKLOAD=replay", "ALLOC=hybrid", f"TRACE={tmp_path}/pairs.rep",
                  "BOOTARGS=grow=never heap=16777216", *settings)
    assert most - 10 < 2 * float(re.search(r"Instructions per call: mean ([\d.]+)", output)[1]) <= most


@pytest.mark.skipif(not is_a_known_host(), reason="the limits are those of GCC 12 and 14 on x86-64")
@pytest.mark.parametrize("flags, most", [([], 50), (INLINE_PORT, 55), (["-DUSE_LIBC"], 77)],
                         ids=["one CPU", "inline port", "preloaded"])
def test_on_the_host(prefix, tmp_path, flags, most):
    is_preloaded = "-DUSE_LIBC" in flags
    run("cc", "-O2", "-Ialloc/include", "-Itests/bench", *flags, "tests/bench/pairs.c",
        *["alloc/kheap.c"] * (not is_preloaded), "-o", tmp_path / "pairs")
    preloaded = str(prefix / "lib/libkheap-preload.so") * is_preloaded
    assert most - 10 < instructions_a_pair(tmp_path / "pairs", preloaded) <= most
