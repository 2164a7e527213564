"""A recorded run in the formats of other tools."""
import json
from collections import Counter
from typing import Any

from .event_log import History, Kind, Log
from .symbols import Frame


def rep_trace(history: History) -> str:
    """For `make run WORKLOAD=replay`, where a realloc to size 0 frees and may be followed by more."""
    header = [history.peak, history.blocks, len(history.ops), 1]
    ops = (f"f {block}" if op == "f" else f"{op} {block} {size}" for op, block, size in history.ops)
    return "\n".join([*map(str, header), *ops, ""])


def folded_stacks(history: History, stacks: dict[int, list[Frame]]) -> str:
    """For flame graphs: the bytes that were live at the peak, by call stack."""
    totals: Counter[str] = Counter()
    for stay in history.stays:
        if stay.is_live_at(history.peak_at):
            names = [frame.function.replace(";", ":") for frame in reversed(stacks[stay.event.site])]
            totals[";".join(names)] += stay.event.size
    return "".join(f"{stack} {size}\n" for stack, size in sorted(totals.items()))


def chrome_trace(log: Log, history: History, site_names: dict[int, str]) -> str:
    """For Perfetto: an instant on its hart's track for each event, and a counter of live bytes."""
    has_clock = log.timebase and any(event.time for event in log.events)
    records: list[dict[str, Any]] = [
        {"ph": "M", "name": "thread_name", "pid": 1, "tid": cpu + 1, "args": {"name": f"CPU {cpu}"}}
        for cpu in sorted({event.cpu for event in log.events})]
    for event, live in zip(log.events, history.live_bytes):
        time = event.time * 1e6 / log.timebase if has_clock and log.timebase else event.sequence
        details = {"address": hex(event.address), "size": event.size,
                   "scope": log.scope_name(event.scope), "site": site_names[event.site]}
        records.append({"ph": "i", "s": "t", "name": Kind(event.kind).name.lower(), "ts": time,
                        "pid": 1, "tid": event.cpu + 1, "args": details})
        records.append({"ph": "C", "name": "live", "ts": time, "pid": 1, "args": {"bytes": live}})
    return json.dumps({"traceEvents": records})
