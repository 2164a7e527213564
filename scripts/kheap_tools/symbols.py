"""Names for return addresses, by binutils' addr2line, and the choice of a frame to blame."""
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Iterable, NamedTuple, Optional

ROOT = Path(__file__).resolve().parents[2]


class Frame(NamedTuple):
    function: str
    path: str = ""
    line: str = ""

    def __str__(self) -> str:
        return f"{self.function} ({self.path}:{self.line})" if self.path else self.function

    def is_in(self, modules: list[str]) -> bool:
        """A path may be matched from any of its folders on."""
        return any(self.function.startswith(module) or self.path.startswith(module)
                   or f"/{module.removeprefix('./')}" in f"/{self.path}" for module in modules)


class Symbols:
    """An address stands for several frames where functions were inlined, the innermost first."""

    def __init__(self, elf: Optional[Path], addresses: Iterable[int]) -> None:
        self.frames: dict[int, list[Frame]] = {}
        self.problem = "" if elf else "no ELF file was given"
        if elf:
            self.look_up(elf, sorted(set(addresses)))

    def look_up(self, elf: Path, addresses: list[int]) -> None:
        tool = shutil.which(os.environ.get("CROSS", "") + "addr2line") or "addr2line"
        # A return address is past the call, and may belong to the next line.
        calls = "".join(f"{address - 1:#x}\n" for address in addresses)
        try:
            output = subprocess.run([tool, "-afi", "-e", str(elf)], input=calls, check=True,
                                    capture_output=True, text=True, errors="replace").stdout
        except (OSError, subprocess.CalledProcessError) as error:
            self.problem = f"addr2line could not read {elf}: {error}"
            return
        for address, answer in zip(addresses, re.split(r"(?m)^0x[0-9a-f]+\n", output)[1:]):
            lines = answer.splitlines()
            self.frames[address] = [parse_frame(function, place) for function, place
                                    in zip(lines[::2], lines[1::2]) if function != "??"]

    def stack(self, addresses: Iterable[int]) -> list[Frame]:
        return [frame for address in addresses
                for frame in self.frames.get(address) or [Frame(f"{address:#x}")]]


def parse_frame(function: str, place: str) -> Frame:
    path, _, line = place.split(" (discriminator")[0].rpartition(":")
    if path == "??":
        return Frame(function)
    return Frame(function, os.path.normpath(path).removeprefix(f"{ROOT}/"), line)


def modules_wanted() -> list[str]:
    return os.environ.get("MODULES", "").replace(",", " ").split()


def blamed(stack: list[Frame], modules: list[str]) -> int:
    """The index of the first frame inside the modules, or of the innermost if there is none."""
    return next((index for index, frame in enumerate(stack) if frame.is_in(modules)), 0)
