"""Asks the binutils that suit an ELF file about its addresses."""
import os
import re
import shutil
import subprocess
from bisect import bisect_right
from functools import cache
from pathlib import Path
from typing import NamedTuple, Optional

from .elf_image import Image
from .names import short_name

ARM = 40

# By e_machine: the Debian package of the binutils, and their usual prefixes.
MACHINES = {
    3: ("binutils", ["i686-linux-gnu-", "x86_64-linux-gnu-", "i686-elf-"]),
    ARM: ("binutils-arm-none-eabi", ["arm-none-eabi-", "arm-linux-gnueabihf-", "arm-zephyr-eabi-"]),
    62: ("binutils", ["x86_64-linux-gnu-", "x86_64-elf-"]),
    183: ("binutils-aarch64-linux-gnu", ["aarch64-linux-gnu-", "aarch64-none-elf-"]),
    243: ("binutils-riscv64-unknown-elf",
          ["riscv64-unknown-elf-", "riscv64-elf-", "riscv64-none-elf-", "riscv-none-elf-", "riscv32-unknown-elf-",
           "riscv32-esp-elf-", "riscv64-linux-gnu-", "riscv64-unknown-linux-gnu-"]),
}
SYMBOL = re.compile(r"(?m)^([0-9a-f]+) (?:([0-9a-f]{8,}) )?[TtWwi] ([^$.@\n][^@\n]*)")

# With DWARF 5, this addr2line may give a header's line with the name of the file that included it.
MISPLACES_HEADERS = re.compile(r"GNU .* 2\.(39|40)\b")


class ElfError(Exception):
    """Why a file gives no names."""


class Symbol(NamedTuple):
    start: int
    size: Optional[int]
    name: str


class Place(NamedTuple):
    function: str
    path: str
    line: str


def machine_of(path: Path) -> int:
    try:
        with path.open("rb") as file:
            header = file.read(20)
    except OSError as error:
        raise ElfError(f"{path}: {error.strerror}") from None
    if len(header) < 20 or not header.startswith(b"\x7fELF"):
        raise ElfError(f"{path} is not an ELF file")
    return int.from_bytes(header[18:20], "big" if header[5] == 2 else "little")


def prefixes_for(machine: int) -> list[str]:
    """Those that are installed. CROSS comes first unless it is for another machine, and the host's own last."""
    usual, cross = MACHINES.get(machine, ("", []))[1], os.environ.get("CROSS", "")
    suits = not usual or os.path.basename(cross)[:3] in {prefix[:3] for prefix in usual}
    return [prefix for prefix in [cross] * suits + usual + ["", "llvm-"]
            if shutil.which(prefix + "addr2line") and shutil.which(prefix + "nm")]


class ElfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.machine = machine_of(path)
        for self.prefix in prefixes_for(self.machine):
            if (table := self.run("nm", "-CS")) is not None:
                break
        else:
            package = MACHINES.get(self.machine, ("the binutils of its toolchain",))[0]
            raise ElfError(f"no installed nm and addr2line can read {path}: install {package}, or set CROSS")
        self.is_stripped = not table
        self.symbols = sorted((Symbol(int(start, 16), int(size, 16) if size else None, name) for start, size, name
                               in SYMBOL.findall(table or self.run("nm", "-CSD") or "")), key=lambda entry: entry.start)
        self.starts = [symbol.start for symbol in self.symbols]
        self.image = Image(path, self.machine)
        self.may_misplace_headers = False
        self.places = cache(self.find_places)

    def run(self, tool: str, *options: str, text: str = "", prefix: Optional[str] = None) -> Optional[str]:
        done = subprocess.run([(prefix or self.prefix) + tool, *options, str(self.path.absolute())], input=text,
                              capture_output=True, text=True, errors="replace")
        return None if done.returncode else done.stdout

    def code_address(self, pointer: int) -> int:
        """On Arm the lowest bit stands for Thumb."""
        return pointer & ~1 if self.machine == ARM else pointer

    def address_of(self, name: str) -> Optional[int]:
        return next((self.code_address(symbol.start) for symbol in self.symbols if symbol.name == name), None)

    def symbol_at(self, address: int) -> Optional[Symbol]:
        """One without a size, as in assembly, reaches up to the next."""
        index = bisect_right(self.starts, address)
        if not index:
            return None
        symbol = self.symbols[index - 1]
        covers = index < len(self.symbols) if symbol.size is None else address < symbol.start + symbol.size
        return symbol._replace(name=short_name(symbol.name)) if covers else None

    def find_places(self, addresses: tuple[int, ...]) -> dict[int, list[Place]]:
        """Several where functions were inlined, the innermost first; none without debugging information."""
        text = "".join(f"{address:#x}\n" for address in addresses)
        output = self.run("addr2line", "-Cafi", "-e", text=text, prefix="llvm-") \
            if shutil.which("llvm-addr2line") else None
        if output is None:
            output = self.run("addr2line", "-Cafi", "-e", text=text)
            self.may_misplace_headers = bool(MISPLACES_HEADERS.match(self.run("addr2line", "--version") or ""))
        found = {}
        for address, answer in zip(addresses, re.split(r"(?m)^0x[0-9a-f]+\n", output or "")[1:]):
            lines = answer.splitlines()
            places = [Place(short_name(function), *where.split(" (discriminator")[0].rpartition(":")[::2])
                      for function, where in zip(lines[::2], lines[1::2])]
            if places and all(place.function != "??" and place.path != "??" for place in places) \
                    and any(place.line.strip("?0") for place in places):
                found[address] = places
        return found
