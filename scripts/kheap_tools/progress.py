"""A line on standard error that says how far a long job has come."""
import sys
from typing import Iterator

LONG_INPUT = 200_000
STRIDE = 50_000


class Progress:
    """Silent for short input. A terminal gets one line, rewritten; a file gets one for each step."""

    def __init__(self, records: int = 0) -> None:
        self.shown = records >= LONG_INPUT
        self.step = ""

    def show(self, step: str, done: int = 0, total: int = 0) -> None:
        if self.shown and sys.stderr.isatty():
            share = f" {min(100 * done // total, 100)}%" if total else ""
            print(f"\r\x1b[K{step}...{share}", end="", file=sys.stderr, flush=True)
        elif self.shown and step != self.step:
            print(f"{step}...", file=sys.stderr, flush=True)
        self.step = step

    def stretches(self, step: str, total: int) -> Iterator[slice]:
        for start in range(0, total, STRIDE):
            self.show(step, start, total)
            yield slice(start, start + STRIDE)

    def finish(self) -> None:
        if self.shown and sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
