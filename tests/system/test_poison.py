"""KHEAP_POISON: the faulty line is named, and a correct program is left alone."""
import re

import pytest
from conftest import BACKENDS, ROOT, run, slow

CLIENT = ROOT / "tests/clients/poisoned.c"
MISTAKES = {match[1]: number for number, line in enumerate(CLIENT.read_text().splitlines(), 1)
            if (match := re.search(r"= 1; /\* (\w+) \*/", line))}
FLAGS = "-g -I. -pthread -Werror -Wall -Wextra -DKHEAP_POISON=1 -DKHEAP_SMP=1 -DKHEAP_PAGES=1".split()
ASAN = "-fsanitize=address"


def in_the_docs():
    return re.search(r"(?s)-include valgrind/memcheck.h.*?UNDEFINED", (ROOT / "docs/hardening.md").read_text())[
        0].replace("\\", "").split()


@pytest.mark.parametrize("alloc, library", [
    *((pytest.param if alloc == "hybrid" else slow)(alloc, f"cc -O1 {ASAN}") for alloc in BACKENDS), ("tlsf", "cc -O2"),
    slow("hybrid", f"cc -O0 {ASAN} -DKHEAP_WIPE=1 -DKHEAP_HARDEN=1"),
    slow("hybrid", f"cc -O2 {ASAN} -DKHEAP_SCAN=1 -DKHEAP_SCOPES=1"),
    slow("hybrid", f"clang -O2 {ASAN}"), slow("hybrid", f"clang -O0 {ASAN}"), slow("slab", f"clang -O0 {ASAN}")])
def test_address_sanitizer(dist, alloc, library):
    folder = dist(alloc)
    run(*library.split(), *FLAGS, "-c", "kheap.c", cwd=folder)
    run(library.split()[0], ASAN, *FLAGS, "-gdwarf-4", CLIENT, "kheap.o", cwd=folder)
    run(folder / "a.out")
    assert len(MISTAKES) == 7
    for mistake, line in MISTAKES.items():
        output = run(folder / "a.out", mistake, ok=False, env={"ASAN_OPTIONS": "symbolize=0"})
        offset = re.search(r"(?s)use-after-poison.*?#0 .*?a\.out\+(0x\w+)", output)[1]
        assert re.search(rf"poisoned\.c:{line}\b", run("addr2line", "-e", folder / "a.out", offset)), mistake


@pytest.mark.slow
@pytest.mark.parametrize("alloc", ["hybrid", "slab"])
def test_valgrind(dist, alloc):
    folder = dist(alloc)
    run("cc", "-O2", *FLAGS, *in_the_docs(), "-c", "kheap.c", cwd=folder)
    run("cc", *FLAGS, CLIENT, "kheap.o", cwd=folder)
    valgrind = ["valgrind", "-q", "--error-exitcode=1", "--exit-on-first-error=yes", folder / "a.out"]
    assert run(*valgrind) == ""
    for mistake in ("overflow", "shrunk", "merged"):
        assert re.search(rf"Invalid write.*\n.*poisoned\.c:{MISTAKES[mistake]}\)", run(*valgrind, mistake, ok=False))
