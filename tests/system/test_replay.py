"""Traces as people have them."""
import gzip
import lzma
import re

import pytest
from conftest import BACKENDS, ROOT, run
from kheap_tools import traces

OPS = "a 7 100\na 2 50\nr 7 300\nf -1\nf 2\na 2 10\nr 9 40\nr 7 0\nf 7\n"
MTRACE = """= Start
@ ./my program:[0x11b0] + 0x5570 0x64
@ /lib/libc.so.6:(strdup+0x1a)[0x9e9ba] + 0x5600 0
@ [0x11c1] - 0x9999
@ [0x11c2] < 0x5570
@ [0x11c2] > 0x7000 0x12c
@ [0x11c3] ! 0x7000 0xffffffffffffffff
@ [0x11c4] + (nil) 0xffffffffffffffff
- 0x5600
= End
"""
# No timestamp: it would be in the tests' names, which every worker must agree on.
GZIPPED = gzip.compress(OPS.encode(), mtime=0)


def read(tmp_path, data):
    path = tmp_path / "a trace"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return traces.read_trace(path)


@pytest.mark.parametrize("data", [
    "350\n3\n9\n1\n" + OPS, "1\n3\n9\n350\n" + OPS, "3\n9\n" + OPS, "0\n1\n99999999999\n1\n" + OPS,
    OPS.replace("\n", "\r\n"), OPS.replace("\n", "\r"), OPS.replace(" ", " \t").upper(),
    "\n" + OPS.replace("\n", "  \n\n"), OPS.rstrip(), "# made by hand\n" + OPS,
    *(OPS.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
    lzma.compress(OPS.encode("utf-16")), GZIPPED, GZIPPED + b"noise",
    "\0" + OPS + "\0\0", "\0" * (2 << 20) + OPS, OPS.replace("a", "\x1b[01;31m\x1b[Ka\x1b[m\x1b[K"),
], ids=lambda data: repr(data[:12]))
def test_every_spelling_is_the_same_trace(tmp_path, data):
    trace = read(tmp_path, data)
    assert (len(trace.ops), trace.peak, trace.live) == (9, 350, 50)
    assert trace.ops == read(tmp_path, OPS).ops


@pytest.mark.parametrize("data", [MTRACE, MTRACE.upper().replace("\n", "\r\n").encode("utf-16")],
                         ids=["plain", "windows"])
def test_an_mtrace_log(tmp_path, data):
    trace = read(tmp_path, data)
    assert (len(trace.ops), trace.peak, trace.live) == (4, 300, 300)
    assert sorted((+trace.notes).values()) == [1, 2]


@pytest.mark.parametrize("data, message", [
    ("a 1 5\n\nx 1\n", ":3: expected"), ("a 1\n", ":1: 'a' takes an id and a size"),
    ("a 1 1e3\n", ":1: the size is not a whole"), ("a 1 -5\n", ":1: the size -5"),
    ("a 1 5\nf 1\nf 1\n", ":3: id 1 is freed, but is not live"), ("a 1 5\n12\n", ":2: expected"),
    ("a 1 5\na 1 5\n", ":2: id 1 is allocated while"), ("= Start\n> 0x10 0x8\n", ":2: a realloc is"),
    ("= Start\n+ 0xzz 0x8\n", ":2: '0xzz' is not"), ("", "no op"), ("x" * (3 << 20), "too long"),
    (lzma.compress(OPS.encode())[:20], "no op in it; the compressed file is cut short"),
    (GZIPPED[:-8] + bytes(8), "damaged"), (MTRACE + "Hello there\n" + MTRACE, ":11: expected"),
], ids=lambda value: repr(value[:12]))
def test_nonsense_gets_file_line_and_cause(tmp_path, data, message):
    with pytest.raises(traces.TraceError, match="a trace.*" + message):
        read(tmp_path, data)


def test_a_line_with_no_size_takes_the_size_before(tmp_path):
    trace = read(tmp_path, "a 1 5\nr 1 40\nf 1\na 7\na 8 9\nr 7\n")
    assert trace.ops == read(tmp_path, "a 1 5\nr 1 40\nf 1\na 7 40\na 8 9\nr 7 9\n").ops
    assert +trace.notes == {"ops with no size given the size before": 2}
    assert read(tmp_path, "2\na 1 5\na 7").live == 10


@pytest.mark.parametrize("last", ["a", "a 7", "r 12 ", "f", "f -", "f 1"])
def test_a_cut_rep_file_loses_its_last_line(tmp_path, last):
    trace = read(tmp_path, "a 12 5\n" + last)
    assert len(trace.ops) == 1 and "line 2 is cut short" in trace.flaws[0]


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
def test_a_cut_compressed_trace_gives_its_start(tmp_path, compress):
    data = compress("".join(f"a {name} 8\n" for name in range(5000)).encode())
    trace = read(tmp_path, data[:len(data) // 2])
    assert 100 < len(trace.ops) < 5000 and trace.live == 8 * len(trace.ops)
    assert "the compressed file is cut short" in trace.flaws


def test_an_mtrace_log_may_stop_at_any_byte(tmp_path):
    whole = read(tmp_path, MTRACE).ops
    for end in range(MTRACE.index("@ /lib"), MTRACE.index("= End")):
        trace = read(tmp_path, MTRACE[:end])
        sound = read(tmp_path, MTRACE[:MTRACE.rindex("\n", 0, end) + 1]).ops
        assert trace.ops[:len(sound)] == sound == whole[:len(sound)] and len(trace.ops) <= len(sound) + 1
        assert ["cut short" in flaw for flaw in trace.flaws] == [True] * (MTRACE[end - 1] != "\n")


def test_an_mtrace_log_may_start_at_any_byte(tmp_path):
    for start in range(MTRACE.index("@ [0x11c3]")):
        assert read(tmp_path, MTRACE[start:] + "+ 0x10 0x1000\n").live in (0x1000, 0x1000 + 300)


@pytest.mark.parametrize("splice", [
    "@ ./f:0", "[0x129a] - 0x5600", "@ [0x1] + 0x560x5700 0x8", "@ [0x1] + 0x56 0x355af1a80ea20", "8",
    "@ [0x1] > 0x5600 0x8", "@ [0x1] - 0x56= End", "\0" * 100000 + "9a] - 0x5600",
], ids=lambda splice: repr(splice[:24]))
def test_a_spliced_log_is_replayed_up_to_the_splice(tmp_path, splice):
    trace = read(tmp_path, f"= Start\n@ [0x1] + 0x10 0x8\n{splice}\n@ [0x1] + 0x20 0x8\n= End\n")
    assert len(trace.ops) == 1
    assert re.match("line 3 is spliced, as when a program forks.* the 2 lines after it", trace.flaws[0])


FORKS = """#include <mcheck.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
static void work(int calls, int size) { while (calls--) free(malloc(size)); }
int main(int count, char **words)
{
    if (count > 1)
        mtrace();
    work(100, 24);
    if (count > 1 && *words[1] == 'q')
        _exit(0);
    if (!fork())
        work(300, 5000), exit(0);
    wait(NULL);
    work(100, 24);
    return system("ls / >/dev/null");
}
"""


@pytest.fixture
def forks(tmp_path):
    run("cc", "-fno-builtin", "-x", "c", "-o", tmp_path / "forks", "-", input=FORKS.encode())
    return "./forks"


@pytest.mark.parametrize("how, least, flaw", [("quit", 180, "cut short"), ("fork", 200, "a program forks")])
def test_a_flawed_log_from_glibc(tmp_path, forks, how, least, flaw):
    run(forks, how, cwd=tmp_path, env={"MALLOC_TRACE": "log", "LD_PRELOAD": "libc_malloc_debug.so.0"})
    trace = traces.read_trace(tmp_path / "log")
    assert len(trace.ops) >= least and flaw in trace.flaws[0]


def test_the_page_followed_as_written_gives_a_trace(make, tmp_path, forks):
    page = (ROOT / "docs/replay.md").read_text()
    *prepare, record, replay = re.search(r"## Recording.*?```sh\n(.*?)```", page, re.S)[1].splitlines()
    run("sh", "-ec", "\n".join([*prepare, record]), cwd=tmp_path)
    arguments = run("sh", "-c", replay.replace("make", r"printf '%s\n'", 1), cwd=tmp_path).splitlines()
    assert int(re.search(r"Replayed: (\d+) ops", make(*arguments))[1]) > 10

    run("sh", "-ec", record.replace("ls -l /usr", forks), cwd=tmp_path)
    trace = traces.read_trace(tmp_path / "ls.mtrace")
    assert len(trace.ops) >= 400 and trace.peak < 5000 and not trace.flaws


def test_notes_reach_the_user(make, tmp_path):
    (tmp_path / "cut").write_text("a 1 5\na 7\nf")
    output = make("run", "WORKLOAD=replay", f"TRACE={tmp_path}/cut")
    for said in ("note: line 3 is cut short", "note: 1 ops with no size", "Replayed: 2 ops, peak 10 bytes"):
        assert said in output


def test_too_many_ops_are_refused_before_any_is_parsed(tmp_path):
    with pytest.raises(traces.TraceError, match="the limit is 16,000,000 ops"):
        read(tmp_path, b"nonsense\n" + b"f -1\n" * (traces.MAX_OPS + 10))


@pytest.mark.parametrize("alloc", BACKENDS)
def test_a_recorded_trace_replays(make, alloc):
    output = make("run", "WORKLOAD=replay", f"ALLOC={alloc}", "TRACE=tests/traces/sqlite.rep.xz")
    assert "Instructions per call: mean" in output
    assert output.splitlines()[-1].startswith("Replayed: 63502 ops, peak 1945791 bytes")


def test_an_awkward_path_and_a_large_block(make, tmp_path):
    path = tmp_path / "it's a $trace, really.rep"
    path.write_text(OPS + "a 5 200000000\na 6 0\n")
    assert "Replayed: 11 ops, peak 200000050 bytes" in make("run", "WORKLOAD=replay", f"TRACE={path}")
    assert "raise MEM" in make("run", "WORKLOAD=replay", f"TRACE={path}", "MEM=64M", ok=False)
