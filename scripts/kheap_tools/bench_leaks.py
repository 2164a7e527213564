"""The figures of `make bench BENCH=leaks`."""
import subprocess
from pathlib import Path

from .timing import cost_of

ROOT = Path(__file__).resolve().parents[2]


def build_program(folder: Path) -> Path:
    program = folder.resolve() / "leak_hunt"
    subprocess.run(["cc", "-O2", "-g", "-fno-omit-frame-pointer", "-fno-optimize-sibling-calls", "-DKHEAP_SCAN=1",
                    "-DKHEAP_EVENTS=1", "-DKHEAP_SITE_DEPTH=8", "-Ialloc/include", "-Ikernel", "alloc/kheap.c",
                    "tests/bench/leak_hunt.c", "-o", program], cwd=ROOT, check=True)
    return program


def write_event_log(program: Path, path: Path, events: int) -> None:
    with path.open("wb") as log:
        subprocess.run([program, "events", str(events)], stdout=log, check=True)


def scan_cost(program: Path, mebibytes: int) -> tuple[float, float]:
    """The blocks, and the nanoseconds for each: the best of three."""
    runs = [subprocess.check_output([program, "scan", str(mebibytes << 20)]).split() for _ in range(3)]
    return int(runs[0][0]), min(float(words[1]) for words in runs)


def report_cost(program: Path, events: int) -> tuple[float, float, float]:
    """Seconds, the most MB that were resident, and the MB of the page."""
    log, out = program.with_name("events.log"), program.with_name("report")
    write_event_log(program, log, events)
    cost = cost_of([ROOT / "scripts/kheap-report", log, "--elf", program, "--out", out])
    return cost.seconds, cost.resident_bytes / 1e6, (out / "report.html").stat().st_size / 1e6
