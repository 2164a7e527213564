"""`make report`. tests/data/events-v1.log is a log as version 1 wrote it, and must always open."""
import gzip
import json
import lzma
import re

import pytest
from conftest import ROOT
from kheap_tools import event_log

STORED = (ROOT / "tests/data/events-v1.log").read_text()
TAIL = STORED[STORED.index("@kheap1 event 40 "):].replace(" 5dc;", " 5d0;")
START = STORED[:STORED.index("@kheap1 event 40 ")].replace(" 5dc;", " 5d0;")


def read(tmp_path, data):
    """The log, and what is said to be missing from it."""
    (tmp_path / "log").write_bytes(data if isinstance(data, bytes) else data.encode())
    log = event_log.read_log(tmp_path / "log")
    return log, event_log.gaps(log, event_log.History(log))


@pytest.fixture
def report(make, build, tmp_path):
    def of_log(text, ok=True):
        (tmp_path / "serial log").write_text(text)
        output = make("report", f"LOG={tmp_path}/serial log", ok=ok)
        return (build / "report/report.html").read_text() if ok else output
    return of_log


@pytest.mark.parametrize("workload, site", [("stress", "push_item"), ("events", "act")])
def test_an_exported_trace_replays_with_the_same_peak(make, build, workload, site):
    make("report", f"WORKLOAD={workload}")
    folder = build / "report"
    peak = int(re.search(r"@kheap1 end (?:\w+ ){5}(\w+)", (folder / "serial.log").read_text())[1], 16)
    assert f" peak {peak} bytes" in make("run", "WORKLOAD=replay", f"TRACE={folder}/trace.rep")

    page, stacks = (folder / "report.html").read_text(), (folder / "stacks.folded").read_text()
    assert f"{site} (kernel/workloads/{workload}.c:" in page and "What is missing" not in page
    assert page.count('src="data:image/png') == 2 and "http" not in re.sub('src="[^"]*"', "", page)
    assert sum(int(line.split()[-1]) for line in stacks.splitlines()) == peak
    records = json.loads((folder / "trace.json").read_text())["traceEvents"]
    assert max(record["args"]["bytes"] for record in records if record["ph"] == "C") == peak


def test_a_log_of_version_1_opens_whole(report):
    page = report(STORED)
    assert "Events: 95. Peak: 22,000 bytes" in page and "pipeline / reader" in page
    assert page.count("<li>") == 1 and "no ELF file" in page


def test_names_stay_text(report, build):
    name = '<script>"$&;\\'
    assert "<script>" not in report(STORED.replace(" hoarder;", f" {name};"))
    records = json.loads((build / "report/trace.json").read_text())["traceEvents"]
    assert any(record["args"].get("scope") == name for record in records)


def test_a_mixed_and_cut_log_says_what_is_missing(report):
    lines = [f"[ 1.5] {line} tail" for line in STORED.splitlines() if "@kheap" in line]
    broken = next(index for index, line in enumerate(lines) if " event 5 " in line)
    lines[broken] = lines[broken][:30] + "eth0: link up\n" + lines[broken][30:]
    page = report("\r\n".join(lines[1:80])[:-12])
    for gap in ("start of the log is missing", "cut short", "Damaged lines left out: 2",
                "missing from the sequence: 1"):
        assert gap in page


def test_what_is_no_log_is_refused(report):
    assert "no event log" in report("Rounds: 378\n", ok=False)
    assert "version 2" in report(STORED.replace("@kheap1", "@kheap2"), ok=False)


@pytest.mark.parametrize("data", [
    "\0" + STORED, "\0" * 5000 + STORED, "x\0" + STORED, b"\xff\xfe\0" + STORED.encode(),
    STORED.replace(";", "\0;"),
    gzip.compress(STORED.encode(), mtime=0), lzma.compress(b"\0" + STORED.encode()), STORED.replace("\n", "\r"),
    re.sub("(kheap1|event|5d)", "\x1b[01;31m\x1b[K\\1\x1b[m\x1b[K", STORED),
    *(("\0" + STORED).encode(encoding) for encoding in ("utf-16-le", "utf-16-be")), STORED.encode("utf-16"),
], ids=lambda data: repr(data[:12]))
def test_every_spelling_is_the_same_log(tmp_path, data):
    assert read(tmp_path, data) == (read(tmp_path, STORED)[0], [])


def test_a_cut_gzip_gives_its_start(tmp_path):
    log, gaps = read(tmp_path, gzip.compress(STORED.encode(), mtime=0)[:-300])
    assert log.events and log.events == read(tmp_path, STORED)[0].events[:len(log.events)]
    assert "The compressed file is cut short." in gaps


@pytest.mark.parametrize("text, other", [
    (TAIL + STORED, "the tail of a boot (lines 1 to"), (START + STORED, "the start of a boot (lines 2 to"),
    (STORED + TAIL, "the tail of a boot"), (STORED + START, "the start of a boot"),
    (STORED + START + TAIL, "a whole boot"), (STORED.splitlines()[-1] + STORED, "the tail of a boot"),
    (TAIL + STORED + START * 6, "and 2 more"),
], ids=range(7))
def test_the_first_whole_boot_is_read_and_the_rest_named(tmp_path, text, other):
    (log, gaps), (whole, _) = read(tmp_path, text), read(tmp_path, STORED)
    assert (log.events, log.totals, log.scopes, log.frames) == (whole.events, whole.totals, whole.scopes, whole.frames)
    assert len(gaps) == 1 and other in gaps[0].partition("left out")[2]


def test_boots_that_cannot_be_told_apart_are_named(tmp_path):
    assert "may mix two boots" in read(tmp_path, START + STORED.replace("@kheap1 begin", ""))[1][-1]


def test_the_page_is_of_the_whole_boot(report):
    page = report("\0" + TAIL + STORED)
    assert "Events: 95. Peak: 22,000 bytes" in page and "left out: the tail of a boot" in page
