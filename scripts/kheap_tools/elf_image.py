"""What an ELF file loads, read from its own headers: enough to tell whether it wrote a log."""
import struct
from pathlib import Path
from typing import NamedTuple, Optional

X86, RISCV = (3, 62), 243
PT_LOAD, PT_NOTE, PF_X = 1, 4, 1
BUILD_ID_NOTE = 3


class Segment(NamedTuple):
    kind: int
    flags: int
    offset: int
    address: int
    size: int  # in the file


class Image:
    """A file whose headers are cut short loads nothing."""

    def __init__(self, path: Path, machine: int) -> None:
        self.bytes, self.machine = path.read_bytes(), machine
        self.is_wide, self.order = self.bytes[4] == 2, ">" if self.bytes[5] == 2 else "<"
        try:
            first, size, count = self.unpack("32xQ14xHH" if self.is_wide else "28xI10xHH", 0)
            self.segments = [self.segment_at(first + size * index) for index in range(count)]
        except (struct.error, OverflowError):
            self.segments = []
        self.code = [part for part in self.segments if part.kind == PT_LOAD and part.flags & PF_X]

    def unpack(self, form: str, offset: int) -> tuple[int, ...]:
        return struct.unpack_from(self.order + form, self.bytes, offset)

    def segment_at(self, offset: int) -> Segment:
        if self.is_wide:
            return Segment(*self.unpack("IIQQ8xQ", offset))
        kind, start, address, size, flags = self.unpack("III4xI4xI", offset)
        return Segment(kind, flags, start, address, size)

    def build(self) -> int:
        """As kheap_log_build gives it."""
        for part in self.segments:
            at, end = part.offset, min(part.offset + part.size, len(self.bytes))
            while part.kind == PT_NOTE and at + 16 <= end:
                name_size, size, kind = self.unpack("III", at)
                if kind == BUILD_ID_NOTE and self.bytes[at + 12:at + 12 + name_size] == b"GNU\0":
                    return int.from_bytes(self.bytes[at + 16:at + 16 + min(size, 8)], "big")
                at += 12 + (name_size + 3 & ~3) + (size + 3 & ~3)
        return 0

    def code_before(self, address: int) -> Optional[bytes]:
        for part in self.code:
            if part.address < address <= part.address + part.size:
                end = part.offset + address - part.address
                return self.bytes[max(end - 8, 0):end].rjust(8, b"\0")
        return None

    def cannot_return_to(self, address: int) -> bool:
        """Whether it is in the code, but after no call. Only x86 and RISC-V are known."""
        if not (code := self.code_before(address)):
            return False
        if self.machine in X86:
            return code[-5] != 0xe8 and not any(code[-size] == 0xff and code[1 - size] >> 3 & 7 == 2
                                                for size in (2, 3, 4, 6, 7))
        word = int.from_bytes(code[-4:], "little")
        jumps_and_links = word & 0xff7 == 0xe7 or word >> 16 & 0xf07f == 0x9002  # jal or jalr to ra; c.jalr
        return self.machine == RISCV and not jumps_and_links and (self.is_wide or word >> 16 & 0xe003 != 0x2001)
