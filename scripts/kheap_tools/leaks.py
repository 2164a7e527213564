"""Usage: leaks.py KERNEL. Copies serial output, naming the frames in each `Grew:` line."""
import re
import signal
import sys
from pathlib import Path

from .symbols import Symbols, blamed, modules_wanted

GREW = re.compile(r"(Grew: \d+ bytes in \d+ blocks at)((?: 0x[0-9a-f]+)*)\s*")


def explain(kernel: Path, line: str) -> str:
    match = GREW.fullmatch(line)
    if not match:
        return line
    addresses = [int(word, 16) for word in match[2].split()]
    stack = Symbols(kernel, addresses).stack(addresses)
    if not stack:
        return f"{match[1]} other sites: the table is full\n"
    first, *callers = stack[blamed(stack, modules_wanted()):]
    return f"{match[1]} {first}\n" + "".join(f"    from {frame}\n" for frame in callers)


def main() -> None:
    for ending in (signal.SIGPIPE, signal.SIGINT):  # end quietly, as any filter does
        signal.signal(ending, signal.SIG_DFL)
    for line in sys.stdin:
        print(explain(Path(sys.argv[1]), line), end="", flush=True)


if __name__ == "__main__":
    main()
