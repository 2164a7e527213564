"""How the tests compile programs against the library."""
import re

from conftest import ROOT, run

CLIENTS = ROOT / "tests/clients"
STRICT = "-std=c11 -Werror -Wall -Wextra -Wconversion -pedantic".split()
RISCV = "riscv64-unknown-elf-gcc -ffreestanding -mcmodel=medany".split()
RV64 = RISCV + ["-march=rv64imac", "-mabi=lp64"]
VERSION = re.search(r'KHEAP_VERSION "(.*)"', (ROOT / "alloc/include/kheap.h").read_text())[1]


def features(names):
    return [f"-DKHEAP_{name}=1" for name in names.split()]


def symbols(path, *options):
    return {line.split()[-1] for line in run("riscv64-unknown-elf-nm", *options, path).splitlines()}
