"""From the return addresses in a log to the frames of the program, wherever that was loaded."""
import os
import re
from itertools import takewhile
from pathlib import Path
from typing import Iterable, NamedTuple, Optional

from .dumps import Layout, Module
from .elf_files import ElfError, ElfFile

PAGE_SIZE = 4096
SYSTEM_FOLDERS = ("/lib", "/usr/lib")
KHEAP_FUNCTION = re.compile(r"kheap_\w+|(__libc_|_)?((m|c|re|v|pv|aligned_)alloc|(posix_)?memalign|reallocarray)(_r)?")
LIBC_FUNCTION = re.compile(r"_*(strn?dup|wcsdup|v?asn?printf|getline|getdelim)(_r)?|operator new.*")
STANDARD_HEADER = re.compile(r"/include/(\w+-[\w-]+/)?c\+\+/")
STANDARD_FUNCTION = ("std::", "__gnu_cxx::")


class Frame(NamedTuple):
    function: str
    path: str = ""
    line: str = ""
    offset: str = ""  # in the function, where there is no line
    is_foreign: bool = False  # not the program's own, so blamed only if there is nothing else
    is_inlined: bool = False

    def __str__(self) -> str:
        place = f"{self.path}:{self.line}" if self.line else self.path
        return f"{self.function}{self.offset} ({place})" if place else f"{self.function}{self.offset}"

    def fitted(self, width: int) -> str:
        """Without the first folders of its path, and then the start of its name, as far as need be."""
        frame = self
        while len(str(frame)) > width and "/" in frame.path.removeprefix(".../"):
            frame = frame._replace(path=".../" + frame.path.removeprefix(".../").partition("/")[2])
        return str(frame) if len(str(frame)) <= width else "..." + str(frame)[3 - width:]

    @property
    def is_standard(self) -> bool:
        """C++'s library, as far as it is compiled into the program."""
        return bool(STANDARD_HEADER.search(self.path)) if self.line else self.function.startswith(STANDARD_FUNCTION)

    def is_in(self, modules: list[str]) -> bool:
        """A path may be matched from any of its folders on."""
        return any(self.function.startswith(module) or self.path.startswith(module)
                   or f"/{module.removeprefix('./')}" in f"/{self.path}" for module in modules)


def short_path(path: str) -> str:
    return os.path.normpath(path).removeprefix(os.path.join(os.getcwd(), ""))


class Symbols:
    """`problems` says in sentences why some frames have no name, and `doubts` why the names cannot be trusted."""

    def __init__(self, elf: Optional[Path], layout: Layout, addresses: Iterable[int]) -> None:
        self.frames: dict[int, list[Frame]] = {}
        self.problems: list[str] = []
        self.doubts: list[str] = []
        self.files: dict[Path, ElfFile] = {}  # a plug-in may have been loaded many times
        self.unplaced = set(addresses)
        self.false_frames: set[int] = set()
        self.code: list[range] = []
        self.is_of_this_build = False  # for sure

        # If kheap is in a module, so is the program, and that comes first.
        modules = list(layout.modules.values())
        is_listed = any(module.start <= (layout.kheap_create or -1) < module.end for module in modules)
        for index, module in enumerate(modules):
            is_program = is_listed and index == 0
            self.name_module(module, elf if is_program and elf else Path(module.path), is_program)
        if is_listed:
            self.false_frames |= self.unplaced
        if is_listed or not self.unplaced:
            return
        if elf:
            self.name_image(elf, layout.kheap_create)
        else:
            self.problems.append("Sites have no names: no ELF file was given. Name it with --elf.")

    def open(self, path: Path) -> Optional[ElfFile]:
        try:
            return self.files.get(path) or self.files.setdefault(path, ElfFile(path))
        except ElfError as error:
            self.problems.append(f"Sites have no names: {error}.")
            return None

    def name_module(self, module: Module, path: Path, is_program: bool) -> None:
        inside = {address for address in self.unplaced if module.start <= address < module.end}
        self.unplaced -= inside
        is_system = not is_program and str(path).startswith(SYSTEM_FOLDERS)
        for address in inside:
            self.frames[address] = [Frame(f"{path.name}+{address - module.bias:#x}", is_foreign=is_system)]
        self.code.append(range(module.start, module.end))
        if not (inside and (path.exists() or not is_system) and (file := self.open(path))):
            return
        if not module.build:
            self.check_calls(file, inside, module.bias)
        elif module.build != file.image.build():
            if not is_system:
                self.refuse(path)
            return
        self.is_of_this_build |= is_program and bool(module.build)
        self.name(file, inside, module.bias, "" if is_program else path.name, is_system)

    def refuse(self, path: Path) -> None:
        cause = f"{path} is not the program that wrote this log, or has been built again since"
        self.problems.append(f"Sites have no names: {cause}.")
        self.doubts.append(cause)

    def check_calls(self, file: ElfFile, addresses: set[int], bias: int) -> None:
        """Without frame pointers a stack may hold a function's address, so those prove nothing."""
        starts = set(file.starts)
        strays = {address for address in addresses
                  if file.image.cannot_return_to(address - bias) and address - bias not in starts}
        if strays:
            self.doubts.append(f"{len(strays):,} of the return addresses follow no call in {file.path}, "
                               "so it may be of another build than the log")
        addresses -= strays

    def name_image(self, path: Path, kheap_create: Optional[int]) -> None:
        if not (file := self.open(path)):
            return
        in_file = file.address_of("kheap_create")
        bias = file.code_address(kheap_create) - in_file if kheap_create and in_file is not None else 0
        if bias % PAGE_SIZE or (kheap_create and in_file is None and not file.is_stripped):
            self.refuse(path)
            return
        self.code += [range(part.address + bias, part.address + bias + part.size) for part in file.image.code]
        self.check_calls(file, self.unplaced, bias)
        if named := self.name(file, self.unplaced, bias, "", False):
            for address in self.unplaced - named:
                self.frames[address] = [Frame(f"{address:#x}", f"outside {path.name}", is_foreign=True)]

    def name(self, file: ElfFile, addresses: set[int], bias: int, library: str, is_system: bool) -> set[int]:
        """Returns those that it could name. A return address is past the call, so one byte is taken off."""
        calls = {address: call for address in addresses if (call := file.code_address(address) - bias - 1) >= 0}
        places, named = file.places(tuple(sorted(calls.values()))), set()
        for address, call in calls.items():
            if call in places:
                frames = [Frame(place.function, short_path(place.path), place.line,
                                is_inlined=place is not places[call][-1]) for place in places[call]]
            elif symbol := file.symbol_at(call):
                frames = [Frame(symbol.name, library, offset=f"+{call + 1 - symbol.start:#x}")]
            else:
                continue
            self.frames[address] = [frame._replace(is_foreign=is_system or frame.is_standard or bool(
                LIBC_FUNCTION.fullmatch(frame.function))) for frame in frames]
            named.add(address)

        if places and file.may_misplace_headers and not is_system:
            self.problems.append("This addr2line may name the wrong file for code in a header: install llvm.")
        if is_system or places:
            return named
        if file.is_stripped:
            self.problems.append(f"{file.path} has no symbols. Give --elf a copy that is not stripped.")
        elif named:
            self.problems.append(f"{file.path} has no line numbers: compile it with -g.")
        else:
            self.problems.append(f"Sites have no names: none of their addresses is in {file.path}.")
        return named

    def lacks_a_digit(self, address: int) -> bool:
        """Whether it is outside the code, and one more digit would put it inside."""
        digits = f"{address:x}"
        longer = (int(f"{digits[:at]}{digit:x}{digits[at:]}", 16)
                  for at in range(len(digits) + 1) for digit in range(16))
        return address in self.unplaced and not any(address in part for part in self.code) and any(
            guess in part for guess in longer for part in self.code if guess >> 20)

    def stack(self, addresses: list[int]) -> list[Frame]:
        """The innermost first, from the call into kheap up to where the walk left the code."""
        addresses = addresses[:1] + list(takewhile(lambda address: address not in self.false_frames, addresses[1:]))
        calls = [self.frames.get(address) or [Frame(f"{address:#x}")] for address in addresses]
        while len(calls) > 1 and KHEAP_FUNCTION.fullmatch(calls[0][-1].function):
            calls.pop(0)
        return [frame for frames in calls for frame in frames]


def split_modules(text: str) -> list[str]:
    return text.replace(",", " ").split()
