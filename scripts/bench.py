"""`make bench`: prints the tables of docs/benchmarks.md. Arguments choose some of them."""
import csv
import os
import random
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Callable, Iterable, Sequence

from traces import read_trace

WORK = Path(os.environ.get("BUILD", "build")) / "bench"
TRACES = sorted(Path("tests/traces").glob("*.rep.xz"))
NAMES = [trace.name.split(".")[0] for trace in TRACES]
BACKENDS = ["hybrid", "tlsf", "chaos", "slab", "buddy"]
COSTS = re.compile(r"mean ([\d.]+), 99th percentile (\d+), worst (\d+)")
MEAN, P99 = range(2)


def run(*command: object) -> str:
    done = subprocess.run([str(word) for word in command], stdin=subprocess.DEVNULL,
                          capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout[-1000:]}{done.stderr}")
    return done.stdout


def print_table(title: str, heads: Sequence[str], rows: Iterable[tuple[str, Sequence[float]]],
                digits: int) -> None:
    print(f"\n### {title}\n\n| | {' | '.join(heads)} |\n|---|{'--:|' * len(heads)}")
    for name, numbers in rows:
        print(f"| {name} | {' | '.join(f'{number:.{digits}f}' for number in numbers)} |", flush=True)


def trace_table(title: str, rows: dict[str, list[float]], digits: int,
                average: Callable[[list[float]], float] = geometric_mean) -> None:
    print_table(title, [*NAMES, "mean"], ((name, [*row, average(row)]) for name, row in rows.items()), digits)


def recorded(column: str) -> dict[str, list[float]]:
    with Path("tests/traces/peers.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    figures = {(row["peer"], row["trace"]): float(row[column]) for row in rows}
    return {f"{peer} (recorded)": [figures[peer, name] for name in NAMES] for peer, _ in figures}


def count_instructions(*settings: str, traces: Sequence[Path] = TRACES, figure: int = MEAN) -> list[float]:
    make = [os.environ.get("MAKE", "make"), "WORKLOAD=replay", "ALLOC=hybrid", "GROW=all", *settings]
    run(*make, "kernel")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outputs = pool.map(lambda trace: run(*make, "run", f"TRACE={trace}"), traces)
    return [float(COSTS.findall(output)[0][figure]) for output in outputs]


def picolibc() -> list[str]:
    link = run("sh", "-c", "echo 'int main(){}' | riscv64-unknown-elf-gcc --specs=picolibc.specs "
               "-march=rv64imac -mabi=lp64 -x c - -o /dev/null -Wl,--trace")
    libraries = " ".join(dict.fromkeys(re.findall(r"(?m)^\S+/lib(?:c|gcc)\.a", link)))
    return ["BOOTARGS=align=8", "KERNEL_LIBRARY=tests/bench/picolibc_heap.c",
            f"KERNEL_EXTRA_LIBS={libraries} {libraries}"]


def instructions() -> None:
    rows = {backend: count_instructions(f"ALLOC={backend}") for backend in BACKENDS}
    rows["hybrid, growing"] = count_instructions("GROW=exact")
    rows["picolibc"] = count_instructions(*picolibc())
    rows["hybrid, 99th percentile"] = count_instructions(figure=P99)
    trace_table("Instructions a call", rows | recorded("per_op"), 0)


def features() -> None:
    plain = count_instructions()
    builds = {"SMP": ["FEATURES=SMP"], "scopes": ["FEATURES=SCOPES"],
              "scopes, one entered": ["FEATURES=SCOPES", "BOOTARGS=scopes=1"],
              "scopes, two nested": ["FEATURES=SCOPES", "BOOTARGS=scopes=2"],
              "sites, depth 1": ["FEATURES=SITES", "SITE_DEPTH=1"], "sites, depth 8": ["FEATURES=SITES"],
              "events": ["FEATURES=EVENTS"], "events, 1 in 100": ["FEATURES=EVENTS", "BOOTARGS=sample=100"]}
    trace_table("Instructions that a feature adds to hybrid", {
        name: [cost - base for cost, base in zip(count_instructions(*settings), plain)]
        for name, settings in builds.items()}, 0, mean)


def churn_trace(live: int) -> Path:
    """Replaces a random one of `live` blocks, whose sizes spread evenly over the powers of two."""
    choose, path = random.Random(1), WORK / f"churn-{live}.rep"
    blocks = [*range(live), *(choose.randrange(live) for _ in range(4 * max(live, 10000)))]
    path.write_text("".join(f"f {block}\n" * (step >= live) + f"a {block} {int(2 ** choose.uniform(3, 11))}\n"
                            for step, block in enumerate(blocks)))
    return path


def scaling() -> None:
    counts = [1000, 10000, 100000]
    traces = [churn_trace(live) for live in counts]
    print_table("Instructions a call, by live blocks", [f"{live:,}" for live in counts], (
        (backend, count_instructions(f"ALLOC={backend}", "MEM=256M", traces=traces))
        for backend in BACKENDS[:2]), 0)


@cache
def host_program(name: str) -> Path:
    libraries = {"glibc": ["-DUSE_LIBC"], "mimalloc": ["-DUSE_LIBC", "-Wl,--no-as-needed", "-lmimalloc"],
                 "hybrid-smp": ["alloc/kheap.c", "-DKHEAP_SMP=1"]}
    library = libraries.get(name, ["alloc/kheap.c", f'-DKHEAP_BACKEND="../backends/{name}.c"'])
    run("cc", "-O2", "-pthread", "-Ialloc/include", "-Ikernel", "tests/bench/host.c", *library,
        "-o", WORK / name)
    return WORK / name


@cache
def packed(trace: Path) -> tuple[Path, int]:
    ops = read_trace(trace)
    ops.write(WORK / trace.name)
    return WORK / trace.name, ops.peak


def on_host(name: str, mode: str, trace: Path, room: float) -> float:
    path, peak = packed(trace)
    return float(run(host_program(name), mode, path, int(room * peak) + (1 << 20) * (room > 2)))


def use() -> None:
    rows = {backend: [100 * packed(trace)[1] / on_host(backend, "fit", trace, 8) for trace in TRACES]
            for backend in BACKENDS}
    trace_table("Use, in percent", rows | recorded("use"), 1, mean)


def time() -> None:
    entrants = {name: (name, 4.0) for name in ["glibc", "mimalloc", *BACKENDS]}
    entrants["hybrid, in 1.5 × peak"] = ("hybrid", 1.5)
    rows: dict[str, list[float]] = {name: [] for name in entrants}
    for trace in TRACES:
        turns = [{name: on_host(program, "time", trace, room) for name, (program, room) in entrants.items()}
                 for _ in range(5)]
        best = {name: min(turn[name] for turn in turns) for name in entrants}
        for name, row in rows.items():
            row.append(best[name] / best["glibc"])
    del rows["glibc"]
    trace_table("Time on the host, with glibc as 1", rows, 2)


def threads() -> None:
    names = ["hybrid-smp", "mimalloc", "glibc"]
    turns = [{(name, count): float(run(host_program(name), "churn", count))
              for name in names for count in (1, 2)} for _ in range(9)]
    best = {key: max(turn[key] for turn in turns) for key in turns[0]}
    print_table("Private churn on the host", ["one thread, with glibc as 1", "two threads ÷ one"], (
        (name, [best[name, 1] / best["glibc", 1], best[name, 2] / best[name, 1]]) for name in names), 2)


def main() -> None:
    tables = {table.__name__: table for table in (instructions, use, time, scaling, threads, features)}
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"BENCH={' '.join(unknown)} is not valid: use any of {', '.join(tables)}")
    WORK.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or tables:
        tables[name]()


if __name__ == "__main__":
    main()
