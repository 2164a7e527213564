"""Reads allocation traces, and packs them for the replay workload.

Usage: traces.py TRACE PACKED. Prints the MiB of RAM that suit the replay, and the least that can
load it. kernel/workloads/common/packed_trace.h describes the output.

A file is known by its content: xz or gzip, UTF-8 or UTF-16, any line ends, tabs, upper case, colour codes, blank lines
and `#` comments. Blocks may be left live. A note counts each thing that is mended or left out:

.rep    An id is any number from 0 that is not live. `r` of one that is not live allocates; to size 0 it frees, and the
        id then stands for NULL, as -1 does. An `a` or `r` without a size takes the last one given; on a last line with
        no end it is taken for a cut, unless the header's count includes it.
mtrace  Failed calls, frees of blocks from before the log, and a first or last line that is cut are left out; but a
        last line that still reads as a call is kept. An address that is given out twice gets a free in between. The
        replay stops at a line that two processes have spliced. A splice that reads as a call goes unnoticed, so record
        a program that forks as docs/replay.md shows.
"""
import itertools
import re
import struct
import sys
from array import array
from collections import Counter
from pathlib import Path
from typing import Iterator, NamedTuple, Optional

from .text_files import FileError, TextFile

MAX_OPS = 16_000_000
MAX_LINES = 3 * MAX_OPS
MAX_LINE_LENGTH = 1 << 16
MAX_SIZE = (1 << 38) - 1
ALLOC, REALLOC, FREE = range(3)
NULL_SLOT = 0

MTRACE_LINE = re.compile(r"(?:@\s.*\s)?([-+<>!])\s+(\S+)(?:\s+(\S+))?")
NUMBER = re.compile(r"[-+]?\d+", re.ASCII)

# What a cut leaves of a line: the part before it, or the part after.
REP_HEAD = re.compile(r"[ar](\s+\d+)?|f(\s+-?\d*)?", re.I)
MTRACE_HEAD = re.compile(r"@.*|=\s*(e|en|s|st|sta|star)?|[-+<>!](\s+[0-9a-fx(nil)]+)?|[+>!]\s+\S+\s+0x", re.I)
MTRACE_TAIL = re.compile(r"(.*\s[-+<>!]\s|[-+<>!]\s)?[0-9a-fx(nil) ]+|(s?t?a?r)?t|(e?n)?d", re.I)


class TraceError(Exception):
    """A file that cannot be replayed; the message says where and why."""


class Line(NamedTuple):
    number: int
    text: str
    ended: bool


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
        self.flaws: list[str] = []  # of the file, where `notes` counts those of its ops

    def emit(self, kind: int, slot: int, size: int) -> None:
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
        self.last_size: Optional[int] = None

    def read(self, line: str) -> None:
        words = line.partition("#")[0].split()
        kind = words[0].lower()
        if kind not in ("a", "r", "f"):
            self.read_header(words)
            return
        if not 2 <= len(words) <= (2 if kind == "f" else 3):
            raise ValueError(f"'{kind}' takes an id" + ("" if kind == "f" else " and a size"))
        name = whole_number(words[1], "id")
        if kind == "f":
            self.free(name)
        elif name < 0:
            raise ValueError(f"the id {name} is negative")
        elif kind == "r":
            self.realloc(name, self.size_in(words))
        elif self.trace.is_live(name):
            raise ValueError(f"id {name} is allocated while it is still live")
        else:
            self.trace.alloc(name, self.size_in(words))

    def size_in(self, words: list[str]) -> int:
        """A driver that reads with scanf keeps the size before where a line has none."""
        if len(words) == 3:
            self.last_size = checked_size(whole_number(words[2], "size"))
        elif self.last_size is None:
            raise ValueError(f"'{words[0]}' takes an id and a size, and no line before it has a size")
        else:
            self.trace.notes["ops with no size given the size before"] += 1
        return self.last_size

    def is_cut(self, line: Line) -> bool:
        """Of the last line. `a 7` could be whole, but only the header can vouch for that."""
        if line.ended or not REP_HEAD.fullmatch(line.text):
            return False
        kind, *name = line.text.lower().split()
        if kind == "f" and name and name != ["-"]:
            return int(name[0]) != -1 and int(name[0]) not in self.trace.slot_of
        return not name or kind == "f" or len(self.trace.ops) + 1 not in self.header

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
        if address and sign != "!":
            checked_size(size)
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


def checked_size(size: int) -> int:
    if not 0 <= size <= MAX_SIZE:
        raise ValueError(f"the size {size} is not between 0 and {MAX_SIZE}")
    return size


def whole_number(word: str, meaning: str) -> int:
    if (word.isascii() and word.isdigit()) or NUMBER.fullmatch(word):
        return int(word)
    raise ValueError(f"the {meaning} is not a whole number")


def hex_number(word: str) -> int:
    try:
        return 0 if word.lower() == "(nil)" else int(word, 16)
    except ValueError:
        raise ValueError(f"{word!r} is not a hexadecimal number") from None


def refuse_if_too_long(path: Path) -> None:
    """Counting is many times quicker than parsing. It errs low; read_trace has the last word."""
    lines = ops = 0
    for batch in TextFile(path, MAX_LINE_LENGTH).batches():
        lines += len(batch)
        text = "\n".join(filter(str.strip, batch))
        ops += text.count("\n") + bool(text) - text.count("<") - text.count("#")
        if ops > MAX_OPS + 4 or lines > MAX_LINES:
            raise too_long(path)


def too_long(path: Path) -> TraceError:
    return TraceError(f"{path}: the limit is {MAX_OPS:,} ops in {MAX_LINES:,} lines; replay a part")


def lines_of(file: TextFile) -> Iterator[Line]:
    """Those that say something."""
    held: Optional[Line] = None
    for number, text in file.lines():
        if held:
            yield held
        text = text.strip().strip("\0\x1a").strip()
        held = Line(number, text, True) if text and text[0] != "#" else None
    if held:
        yield held._replace(ended=False)


def looks_like_mtrace(text: str) -> bool:
    return text[0] in "=@" or (text[0] in "+-<" and text[1:2].isspace())


def bad_line(path: Path, line: Line, error: ValueError) -> TraceError:
    return TraceError(f"{path}:{line.number}: {error}: {line.text[:80]!r}")


def left_out(line: Line, cause: str) -> str:
    return f"line {line.number} is {cause}, and left out: {line.text[:80]!r}"


def parse_rep(path: Path, lines: Iterator[Line], trace: Trace) -> None:
    reader = RepReader(trace)
    for line in lines:
        try:
            if not line.ended and trace.ops and reader.is_cut(line):
                trace.flaws.append(left_out(line, "cut short"))
            else:
                reader.read(line.text)
        except ValueError as error:
            raise bad_line(path, line, error) from None
    reader.finish()


def parse_mtrace(path: Path, lines: Iterator[Line], trace: Trace) -> None:
    """glibc writes a buffer at a time, not a line. So a log can stop anywhere, and once two processes
    share it, pieces of their lines are joined. Nothing after that says whose call a line is."""
    reader = MtraceReader(trace)
    before: Optional[Line] = None
    for index, line in enumerate(lines):
        try:
            reader.read(line.text)
        except ValueError as error:
            is_head, is_tail = MTRACE_HEAD.fullmatch(line.text), MTRACE_TAIL.fullmatch(line.text)
            if before is None and is_tail and index < 2:  # a realloc has two lines
                trace.flaws.append(left_out(line, "the rest of a call from before the log"))
                continue
            if before is None or not (is_head or (before.text[0] in "@=" and trace.ops and is_tail)):
                raise bad_line(path, line, error) from None
            if later := sum(1 for _ in lines):
                trace.flaws.append(left_out(line, "spliced, as when a program forks and both processes write")
                                   + f". So are the {later} lines after it; see docs/replay.md")
            else:
                trace.flaws.append(left_out(line, "cut short"))
        else:
            if not line.ended and line.text[0] != "=":
                trace.flaws.append(f"line {line.number} has no line end, so its last number may be cut short")
        before = line
    reader.finish()


def parse(path: Path) -> Trace:
    trace, file = Trace(), TextFile(path, MAX_LINE_LENGTH)
    lines = lines_of(file)
    first = list(itertools.islice(lines, 2))  # the very first may be only the tail of a line
    is_mtrace = first and (looks_like_mtrace(first[0].text) or first[-1].text[0] == "@")
    (parse_mtrace if is_mtrace else parse_rep)(path, itertools.chain(first, lines), trace)
    if file.flaw:
        trace.flaws.append(file.flaw)
    if not trace.ops:
        raise TraceError("; ".join([f"{path}: there is no op in it", *trace.flaws]))
    if len(trace.ops) > MAX_OPS:
        raise too_long(path)
    return trace


def read_trace(path: Path) -> Trace:
    try:
        if path.exists() and not path.is_file():
            raise TraceError(f"{path}: not a regular file")
        refuse_if_too_long(path)
        return parse(path)
    except FileError as error:
        raise TraceError(str(error)) from None
    except OSError as error:
        raise TraceError(f"{path}: {error.strerror}") from None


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
    for note in trace.flaws + [f"{count} {what}" for what, count in (+trace.notes).items()]:
        print(f"{source}: note: {note}", file=sys.stderr)
    trace.write(target)
    print(*ram_for(trace))


if __name__ == "__main__":
    main()
