"""Names the likeliest leaks in a log of kheap's dumps or events, and writes a page to explore it."""
import argparse
import io
import multiprocessing
import os
import re
import signal
import sys
import textwrap
from itertools import islice
from pathlib import Path
from typing import Iterator

from . import exports
from .analysis import FINDINGS_SHOWN, LABELS, NO_FINDINGS, Analysis
from .logs import BYTES_MAX, LogError, count_records, read_log, too_long
from .page import page, plotly_script
from .progress import Progress
from .symbols import split_modules

PIECES_A_WRITE = 1000
CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
NO_PLOTLY = "The page has no pictures, as Python's plotly is not installed. On Debian, install python3-plotly."


def address(text: str) -> int:
    return int(text, 16)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="kheap-report", description=__doc__)
    parser.add_argument("log", metavar="LOG", type=Path, help="the program's output, or - to read standard input")
    parser.add_argument("--elf", metavar="FILE", default="", help="the program that wrote it, for the names")
    parser.add_argument("--out", metavar="FOLDER", type=Path, default=Path("heap-report"),
                        help="where to write report.html and the exports (heap-report)")
    parser.add_argument("--modules", metavar="LIST", default=os.environ.get("MODULES", ""),
                        help="blame only frames whose function or path starts so, with commas between ($MODULES)")
    parser.add_argument("--heap", metavar="ADDRESS", type=address, help="which heap, if several were dumped")
    return parser.parse_args()


def saved(stream: Path, folder: Path) -> Path:
    """A pipe or a serial port can be read only once. Ctrl-C ends the reading, not the report."""
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / "serial.log.part"  # the input may be coming from the last serial.log
    with open(0 if str(stream) == "-" else stream, "rb", buffering=0) as source, partial.open("wb") as copy:
        try:
            while chunk := source.read(1 << 20):
                copy.write(chunk)
                if copy.tell() > BYTES_MAX:
                    raise too_long(partial)
        except KeyboardInterrupt:
            print(file=sys.stderr)
    return partial.replace(folder / "serial.log") if partial.stat().st_size else partial


def finding_lines(analysis: Analysis) -> Iterator[str]:
    yield "Likeliest leaks:" if analysis.suspects else NO_FINDINGS
    for number, finding in enumerate(analysis.suspects[:FINDINGS_SHOWN], 1):
        yield f"{number}. {finding.frame}"
        yield f"   {LABELS[finding.verdict.sign]}: {analysis.evidence(finding)}"
        site = finding.worst_first()[0]
        for index, frame in enumerate(site.stack if analysis.has_sites else []):
            yield f"    {'>' if index == finding.place_in(site) else ' '} {frame}"
        if len(finding.sites) > 1:
            yield f"      (the worst of its {len(finding.sites):,} stacks)"
    if len(analysis.suspects) > FINDINGS_SHOWN:
        yield f"The page has {len(analysis.suspects) - FINDINGS_SHOWN:,} more."
    yield ""
    yield from textwrap.wrap(" ".join(analysis.summary()), 100)
    peak, is_estimate = analysis.peak()
    if analysis.history.length:
        yield f"Peak: {'~' * is_estimate}{peak} bytes"
    yield from analysis.missing + analysis.advice


def write_files(files: dict[Path, Iterator[str]], progress: Progress) -> None:
    for path, pieces in files.items():
        progress.show(f"Writing {path.name}")
        try:
            with path.open("w", encoding="utf-8", errors="replace") as file:
                while some := list(islice(pieces, PIECES_A_WRITE)):
                    file.write("".join(some))
        except OSError as error:
            sys.exit(f"kheap-report: {path}: {error.strerror}")


def write_all(analysis: Analysis, folder: Path, progress: Progress) -> list[Path]:
    """The traces take as long as the page, so a second process writes them."""
    folder.mkdir(parents=True, exist_ok=True)
    traces = {folder / "trace.json": exports.chrome_trace(analysis),
              folder / "trace.rep": exports.rep_trace(analysis.history)} if analysis.history.length else {}
    helper = multiprocessing.get_context("fork").Process(target=write_files, args=(traces, Progress()), daemon=True)
    helper.start()
    if not (plotly := plotly_script()):
        analysis.missing.append(NO_PLOTLY)
    files = {folder / "report.html": page(analysis, plotly), folder / "stacks.folded": exports.folded_stacks(analysis)}
    write_files(files, progress)
    helper.join()
    if helper.exitcode:
        sys.exit(f"kheap-report: the traces in {folder} are incomplete")
    return [*files, *traces]


def report(args: argparse.Namespace) -> None:
    path = args.log
    if str(path) == "-" or path.is_fifo() or path.is_char_device():
        path = saved(path, args.out)
    records = count_records(path)
    progress = Progress(records)
    try:
        log = read_log(path, args.heap, progress, records)
        elf = Path(args.elf) if args.elf else None
        analysis = Analysis(log, elf, split_modules(args.modules), progress)
        if elf and elf.is_file() and elf.stat().st_mtime > path.stat().st_mtime:
            analysis.advice.append(f"{elf} is newer than the log. If it has been built again, the names may be wrong.")
        written = write_all(analysis, args.out, progress)
    finally:
        progress.finish()
    for line in [*finding_lines(analysis), *(f"Wrote {file}" for file in written)]:
        print(CONTROL_CHARACTER.sub("?", line))


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        report(parse_arguments())
    except LogError as error:
        sys.exit(f"kheap-report: {error}")
    except OSError as error:
        sys.exit(f"kheap-report: {error.filename or 'cannot write'}: {error.strerror}")
    except KeyboardInterrupt:
        sys.exit(130)
