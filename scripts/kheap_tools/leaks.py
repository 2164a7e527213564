"""Usage: leaks KERNEL. Copies serial output, naming the frames in each `Grew:` line."""
import os
import re
import signal
import sys
from pathlib import Path

from .analysis import Analysis
from .dumps import Runs, parse_record
from .event_log import EventLog
from .logs import MARK, Log
from .progress import Progress
from .symbols import split_modules

GREW = re.compile(r"(Grew: \d+ bytes in \d+ blocks at)((?: 0x[0-9a-f]+)*)\s*")


def explain(kernel: Path, runs: Runs, line: str) -> str:
    """The dumps that came before show which frame to blame."""
    match = GREW.fullmatch(line)
    if not match or not runs.all:
        return line
    run, addresses = runs.all[-1], [int(word, 16) for word in match[2].split()]
    analysis = Analysis(Log(EventLog(), run), kernel, split_modules(os.environ.get("MODULES", "")), Progress())
    site = next((site for site, known in run.addresses.items() if known == addresses), 0)
    if not site or not (finding := analysis.finding_at(site)):
        return line if addresses else f"{match[1]} other sites: the table is full\n"
    callers = analysis.stacks[site][finding.place_in(analysis.sites[site]) + 1:]
    return f"{match[1]} {finding.frame}\n" + "".join(f"    from {frame}\n" for frame in callers)


def main() -> None:
    for ending in (signal.SIGPIPE, signal.SIGINT):  # end quietly, as any filter does
        signal.signal(ending, signal.SIG_DFL)
    runs = Runs()
    for number, line in enumerate(sys.stdin, 1):
        if (mark := MARK.match(line)) and (record := parse_record(line[mark.end():])) and record.dump:
            runs.add(number, record)
        print(explain(Path(sys.argv[1]), runs, line), end="", flush=True)


if __name__ == "__main__":
    main()
