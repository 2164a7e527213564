"""Reads a text file as people save it: compressed, in a wide encoding, coloured, or cut short."""
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import Iterator, Optional

CHUNK = 1 << 20
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
         codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
NARROW_BLANK = re.compile(rb"[!-~][ \t][!-~]")
WIDE_BLANK = re.compile(rb"\0[ \t]\0")
TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\([0-B])")
NULS = re.compile("\0+")


class FileError(Exception):
    """A file of which no text can be had; the message says which and why."""


def encoding_of(start: bytes) -> str:
    """A serial line's noise can look like a mark or a wide character, so the blanks have a say."""
    if 0 not in start[:2] and not start.startswith(tuple(MARKS)):
        return "utf-8"
    wide = [match.start() for match in WIDE_BLANK.finditer(start)]
    if len(NARROW_BLANK.findall(start)) > len(wide):
        return "utf-8"
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if not wide:
        return "utf-8"
    return "utf-16-le" if wide[0] % 2 else "utf-16-be"


def decompressed(file: io.BufferedReader) -> io.BufferedIOBase:
    """Goes by the content, whatever the name."""
    magic = file.peek(6)
    if magic.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    return gzip.GzipFile(fileobj=file) if magic.startswith(b"\x1f\x8b") else file


class TextFile:
    def __init__(self, path: Path, longest_line: Optional[int] = None) -> None:
        self.path = path
        self.longest_line = longest_line
        self.flaw = ""  # what is wrong with the end of a compressed file, once it has been read

    def chunks(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") as file:
                stream = decompressed(file)
                while chunk := self.read_chunk(stream):
                    yield chunk
        except (lzma.LZMAError, zlib.error, gzip.BadGzipFile) as error:
            raise FileError(f"{self.path}: the compressed file is damaged: {error}") from None
        except OSError as error:
            raise FileError(f"{self.path}: {error.strerror or error}") from None

    def read_chunk(self, stream: io.BufferedIOBase) -> bytes:
        """In pieces, as one long read would lose what it had when it met a cut."""
        chunk = bytearray()
        try:
            while not self.flaw and len(chunk) < CHUNK and (piece := stream.read1(CHUNK)):
                chunk += piece
        except EOFError:
            self.flaw = "the compressed file is cut short"
        except gzip.BadGzipFile as error:
            if not str(error).startswith("Not a gzipped file"):
                raise
            self.flaw = "the compressed file has other bytes after its end"
        return bytes(chunk)

    def batches(self) -> Iterator[list[str]]:
        """The lines, a chunk at a time. The very last is what follows the last line end, so it is
        empty unless the file stops inside a line. A run of NULs becomes one."""
        decoder, rest, count = None, "", 0
        for chunk in self.chunks():
            if not decoder and not chunk.strip(b"\0"):
                continue
            decoder = decoder or codecs.getincrementaldecoder(encoding_of(chunk))(errors="replace")
            text = cleaned(rest + decoder.decode(chunk))
            held = "\r" if text.endswith("\r") else ""  # its \n may be in the next chunk
            lines = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
            rest = lines.pop() + held
            count += len(lines)
            yield lines
            if self.longest_line and len(rest) > self.longest_line:
                raise FileError(f"{self.path}:{count + 1}: the line is too long")
        yield rest.split("\r")

    def lines(self) -> Iterator[tuple[int, str]]:
        """With their numbers."""
        count = 0
        for batch in self.batches():
            yield from enumerate(batch, count + 1)
            count += len(batch)


def cleaned(text: str) -> str:
    text = TERMINAL_CODE.sub("", text) if "\x1b" in text else text
    return (NULS.sub("\0", text) if "\0" in text else text).replace("\ufeff", "")
