"""Each atomic primitive has the order that it was asked for, in RISC-V's instructions."""
import re

import pytest
from conftest import ROOT, run

COMPILERS = {"gcc": ["riscv64-unknown-elf-gcc"], "clang": ["clang", "--target=riscv64-unknown-elf"]}
PRIMITIVES = {
    "load": ("return atomics_load(word, {})", ["acquire", "seq_cst"]),
    "store": ("atomics_store(word, value, {}); return 0", ["release", "seq_cst"]),
    "add": ("return atomics_add(word, value, {})", ["acquire", "release", "seq_cst"]),
    "swap": ("return atomics_swap(word, value, {})", ["acquire", "release", "seq_cst"]),
    "swap_if": ("return atomics_swap_if(word, &value, 1, {})", ["acquire", "release", "seq_cst"]),
}


def disassemble(folder, compiler, target, body):
    """The function's memory instructions, but for those on the stack."""
    (folder / "f.c").write_text(f'#include "{ROOT}/alloc/sync/atomics.h"\n'
                                f"size_t f(_Atomic size_t *word, size_t value) {{ {body}; }}\n")
    run(*COMPILERS[compiler], *target.split(), "-ffreestanding", "-c", "f.c", cwd=folder)
    code = re.findall(r"^ +\w+:\t(.*)", run("riscv64-unknown-elf-objdump", "-d", "--no-show-raw-insn", folder / "f.o"),
                      re.M)
    return [line for line in code if re.match(r"fence|amo|lr\.|sc\.|[ls][wd]\t", line) and "(sp)" not in line]


def orders(fence, earlier, later):
    match = re.fullmatch(r"fence(?:\t(\w+),(\w+))?", fence)
    return bool(match) and set(earlier) <= set(match[1] or "rw") and set(later) <= set(match[2] or "rw")


def acquires(code):
    """As the memory model has it: .aq on the instruction that reads, or a fence after it."""
    at = next(index for index, line in enumerate(code) if re.match(r"amo|l", line))
    return ".aq" in code[at] or any(orders(line, "r", "rw") for line in code[at:])


def releases(code):
    at = next(index for index, line in enumerate(code) if re.match(r"amo|s", line))
    return bool(re.search(r"\.(aq)?rl", code[at])) or any(orders(line, "rw", "w") for line in code[:at])


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("target", ["-march=rv64imac -mabi=lp64 -O2", "-march=rv32imac -mabi=ilp32 -Os"])
def test_each_order_is_in_the_instructions(tmp_path, compiler, target):
    for name, (body, asked) in PRIMITIVES.items():
        for order in asked:
            code = disassemble(tmp_path, compiler, target, body.format(order))
            assert order == "release" or name == "store" or acquires(code), (name, order, code)
            assert order == "acquire" or name == "load" or releases(code), (name, order, code)
    relaxed = disassemble(tmp_path, compiler, target, PRIMITIVES["swap_if"][0].format("relaxed"))
    assert not acquires(relaxed) and not releases(relaxed)


def test_no_other_file_compares_and_swaps():
    sources = [path for folder in ("alloc", "arch", "kernel", "examples") for path in (ROOT / folder).rglob("*.[ch]")]
    assert [path.name for path in sources if re.search("compare_exchange|compare_and_swap", path.read_text())] == [
        "atomics.h"]
