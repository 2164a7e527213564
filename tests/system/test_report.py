"""`make report`. tests/data/events-v1.log is a log as version 1 wrote it, and must always open."""
import json
import re

import pytest
from conftest import ROOT

STORED = (ROOT / "tests/data/events-v1.log").read_text()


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
