"""Reads allocation traces, and packs them for the replay workload.

Usage: traces.py TRACE PACKED. Prints the MiB of RAM that suit the replay, and the least that can
load it. docs/replay.md describes the input; kernel/workloads/common/packed_trace.h the output.
"""
import codecs
import gzip
import itertools
import lzma
import re
import struct
import sys
import zlib
from array import array
from collections import Counter
from pathlib import Path
from typing import IO, Callable, Iterator, Optional

MAX_OPS = 16_000_000
MAX_LINES = 3 * MAX_OPS
MAX_LINE_LENGTH = 1 << 16
MAX_SIZE = (1 << 38) - 1
CHUNK = 1 << 20
ALLOC, REALLOC, FREE = range(3)
NULL_SLOT = 0

MTRACE_LINE = re.compile(r"(?:@\s.*\s)?([-+<>!])\s+(\S+)(?:\s+(\S+))?")
NUMBER = re.compile(r"[-+]?\d+", re.ASCII)


class TraceError(Exception):
    """A file that cannot be replayed; the message says where and why."""


class Trace:
    """Ops on numbered slots, from ops on blocks with any names."""

    def __init__(self) -> None:
        self.ops = array("Q")
        self.sizes = array("Q", [0])
        self.slot_of: dict[int, int] = {}
        self.vacant: list[int] = []
        self.live = 0
        self.peak = 0
        self.notes: Counter[str] = Counter()

    def emit(self, kind: int, slot: int, size: int) -> None:
        if not 0 <= size <= MAX_SIZE:
            raise ValueError(f"the size {size} is not between 0 and {MAX_SIZE}")
        self.ops.append(kind | slot << 2 | size << 26)
        self.live += size - self.sizes[slot]
        self.sizes[slot] = size
        if self.live > self.peak:
            self.peak = self.live

    def alloc(self, name: int, size: int, kind: int = ALLOC) -> None:
        if not self.vacant:
            self.vacant.append(len(self.sizes))
            self.sizes.append(0)
        slot = self.slot_of[name] = self.vacant.pop()
        self.emit(kind, slot, size)

    def free(self, name: int) -> None:
        slot = self.slot_of.pop(name)
        if slot != NULL_SLOT:
            self.vacant.append(slot)
        self.emit(FREE, slot, 0)

    def is_live(self, name: int) -> bool:
        return self.slot_of.get(name, NULL_SLOT) != NULL_SLOT

    def write(self, path: Path) -> None:
        if sys.byteorder == "big":
            self.ops.byteswap()
        with path.open("wb") as file:
            file.write(b"KHEAPTR1" + struct.pack("<QQ", len(self.sizes), len(self.ops)))
            self.ops.tofile(file)


class RepReader:
    """malloc-lab files. The header's numbers are often wrong, so none of them is relied on."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.header: list[int] = []

    def read(self, line: str) -> None:
        words = line.partition("#")[0].split()
        kind = words[0].lower()
        if kind not in ("a", "r", "f"):
            self.read_header(words)
            return
        if len(words) != (2 if kind == "f" else 3):
            raise ValueError(f"'{kind}' takes an id" + ("" if kind == "f" else " and a size"))
        name = whole_number(words[1], "id")
        if kind == "f":
            self.free(name)
        elif name < 0:
            raise ValueError(f"the id {name} is negative")
        elif kind == "r":
            self.realloc(name, whole_number(words[2], "size"))
        elif self.trace.is_live(name):
            raise ValueError(f"id {name} is allocated while it is still live")
        else:
            self.trace.alloc(name, whole_number(words[2], "size"))

    def read_header(self, words: list[str]) -> None:
        if self.trace.ops or len(self.header) + len(words) > 4 or not all(map(NUMBER.fullmatch, words)):
            raise ValueError("expected 'a ID SIZE', 'r ID SIZE' or 'f ID'")
        self.header += map(int, words)

    def free(self, name: int) -> None:
        if name == -1:
            self.trace.emit(FREE, NULL_SLOT, 0)
        elif name in self.trace.slot_of:
            self.trace.free(name)
        else:
            raise ValueError(f"id {name} is freed, but is not live")

    def realloc(self, name: int, size: int) -> None:
        """As in C: of a new id it allocates, and to size 0 it frees and leaves the id NULL."""
        trace = self.trace
        if size == 0:
            trace.slot_of.setdefault(name, NULL_SLOT)
            trace.free(name)
            trace.slot_of[name] = NULL_SLOT
        elif trace.is_live(name):
            trace.emit(REALLOC, trace.slot_of[name], size)
        else:
            trace.alloc(name, size, REALLOC)

    def finish(self) -> None:
        if self.header and len(self.trace.ops) not in self.header:
            self.trace.notes["ops, which is not the count in the header"] = len(self.trace.ops)


class MtraceReader:
    """glibc's logs. Tracing starts in mid-run, so a block may be freed that was never seen."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.moving: Optional[int] = None

    def read(self, line: str) -> None:
        if line.lower().split() in (["=", "start"], ["=", "end"]):
            return
        match = MTRACE_LINE.fullmatch(line)
        if not match or (match[3] is None) != (match[1] in "-<"):
            raise ValueError("expected '+ ADDRESS SIZE', '- ADDRESS', '< ADDRESS' or '> ADDRESS SIZE'")
        sign, address, size = match[1], hex_number(match[2]), hex_number(match[3] or "0")
        if (self.moving is not None) != (sign == ">"):
            raise ValueError("a realloc is a '<' line and then a '>' line")
        if sign == "<":
            self.moving = address
        elif sign == "!" or not address:
            self.moving = None
            self.trace.notes["failed calls left out"] += sign != "-"
        elif sign != "-":
            self.place(address, size)
        elif address in self.trace.slot_of:
            self.trace.free(address)
        else:
            self.trace.notes["frees of blocks from before the log left out"] += 1

    def place(self, address: int, size: int) -> None:
        trace, old, self.moving = self.trace, self.moving, None
        slot = None if old is None else trace.slot_of.pop(old, None)
        if address in trace.slot_of:
            trace.free(address)
            trace.notes["frees added for addresses that were given out again"] += 1
        if slot is None:
            trace.alloc(address, size, ALLOC if old is None else REALLOC)
        else:
            trace.slot_of[address] = slot
            trace.emit(REALLOC, slot, size)

    def finish(self) -> None:
        self.trace.notes["realloc cut off at the end left out"] += self.moving is not None


def whole_number(word: str, meaning: str) -> int:
    if (word.isascii() and word.isdigit()) or NUMBER.fullmatch(word):
        return int(word)
    raise ValueError(f"the {meaning} is not a whole number")


def hex_number(word: str) -> int:
    try:
        return 0 if word.lower() == "(nil)" else int(word, 16)
    except ValueError:
        raise ValueError(f"{word!r} is not a hexadecimal number") from None


def open_bytes(path: Path) -> IO[bytes]:
    """Goes by the content, whatever the name."""
    with path.open("rb") as file:
        magic = file.read(6)
    openers: dict[bytes, Callable[[Path, str], IO[bytes]]] = {
        b"\xfd7zXZ\0": lzma.open,  # type: ignore[dict-item]
        b"\x1f\x8b": gzip.open,  # type: ignore[dict-item]
    }
    for start, opener in openers.items():
        if magic.startswith(start):
            return opener(path, "rb")
    return path.open("rb")


def encoding_of(start: bytes) -> str:
    """A trace starts with ASCII, so the zero bytes give away a wide encoding without a mark."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
             codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    for mark, encoding in marks.items():
        if start.startswith(mark):
            return encoding
    if 0 in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def line_batches(path: Path) -> Iterator[list[str]]:
    """The file's lines, a chunk at a time, whatever its compression, encoding and line ends."""
    with open_bytes(path) as file:
        data = file.read(CHUNK)
        decoder = codecs.getincrementaldecoder(encoding_of(data))(errors="replace")
        rest, count = "", 0
        while data:
            text = rest + decoder.decode(data).replace("\ufeff", "")
            held = "\r" if text.endswith("\r") else ""  # its \n may be in the next chunk
            lines = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
            rest = lines.pop() + held
            count += len(lines)
            yield lines
            if len(rest) > MAX_LINE_LENGTH:
                raise TraceError(f"{path}:{count + 1}: the line is too long for a trace")
            data = file.read(CHUNK)
        yield [rest + decoder.decode(b"", final=True).rstrip("\0")]


def refuse_if_too_long(path: Path) -> None:
    """Counting is many times quicker than parsing. It errs low; read_trace has the last word."""
    lines = ops = 0
    for batch in line_batches(path):
        lines += len(batch)
        text = "\n".join(filter(str.strip, batch))
        ops += text.count("\n") + bool(text) - text.count("<") - text.count("#")
        if ops > MAX_OPS + 4 or lines > MAX_LINES:
            raise too_long(path)


def too_long(path: Path) -> TraceError:
    return TraceError(f"{path}: the limit is {MAX_OPS:,} ops in {MAX_LINES:,} lines; replay a part")


def parse(path: Path) -> Trace:
    trace = Trace()
    reader: Optional[RepReader | MtraceReader] = None
    for number, line in enumerate(itertools.chain.from_iterable(line_batches(path)), 1):
        line = line.strip().rstrip("\x1a")
        if not line or line[0] == "#":
            continue
        if reader is None:
            is_mtrace = line[0] in "=@" or (line[0] in "+-<" and line[1:2].isspace())
            reader = MtraceReader(trace) if is_mtrace else RepReader(trace)
        try:
            reader.read(line)
        except ValueError as error:
            raise TraceError(f"{path}:{number}: {error}: {line[:80]!r}") from None
    if reader is None or not trace.ops:
        raise TraceError(f"{path}: there is no op in it")
    if len(trace.ops) > MAX_OPS:
        raise too_long(path)
    reader.finish()
    return trace


def read_trace(path: Path) -> Trace:
    try:
        if path.exists() and not path.is_file():
            raise TraceError(f"{path}: not a regular file")
        refuse_if_too_long(path)
        return parse(path)
    except OSError as error:
        raise TraceError(f"{path}: {error.strerror or error}") from None
    except (lzma.LZMAError, zlib.error, EOFError) as error:
        raise TraceError(f"{path}: the compressed file is damaged or cut short: {error}") from None


def ram_for(trace: Trace) -> tuple[int, int]:
    """QEMU loads the trace halfway up the RAM, or 128 MiB up. A block needs one piece, and the
    buddy system up to four times its size."""
    packed = (8 * len(trace.ops) >> 20) + 1
    heap = (4 * trace.peak + 80 * len(trace.sizes) >> 20) + 1
    least = min(2 * packed + 12, packed + 134)
    return (128 if packed + heap < 50 else min(packed + heap + 160, 8192)), least


def main() -> None:
    source, target = map(Path, sys.argv[1:])
    try:
        trace = read_trace(source)
    except TraceError as error:
        sys.exit(str(error))
    for note, count in (+trace.notes).items():
        print(f"{source}: note: {count} {note}", file=sys.stderr)
    trace.write(target)
    print(*ram_for(trace))


if __name__ == "__main__":
    main()
