"""A recorded run in the formats of other tools. Each comes in pieces, as it may be long."""
import json
from collections import Counter
from typing import Iterator

from .analysis import Analysis
from .event_log import Kind
from .history import FREE, NO_BLOCK, History


def rep_trace(history: History) -> Iterator[str]:
    """For `make run WORKLOAD=replay`, where a realloc to size 0 frees and may be followed by more."""
    ops = history.length - history.op_block.count(NO_BLOCK) + len(history.displaced)
    yield f"{history.peak}\n{history.blocks}\n{ops}\n1\n"
    known = 0  # blocks are numbered as they first appear
    for index, (kind, block, size) in enumerate(zip(history.events.kind, history.op_block, history.events.size)):
        if index in history.displaced:
            yield f"f {history.displaced[index]}\n"
        if block == known:
            known += 1
            yield f"a {block} {size}\n"
        elif block != NO_BLOCK:
            yield f"f {block}\n" if kind == FREE else f"r {block} {size}\n"


def folded_stacks(analysis: Analysis) -> Iterator[str]:
    """For flame graphs: the bytes that were live at the peak, by call stack."""
    totals: Counter[str] = Counter()
    for site in analysis.sites.values():
        totals[";".join(frame.function.replace(";", ":") for frame in reversed(site.stack))] += site.holding.at_peak
    return (f"{stack} {size}\n" for stack, size in sorted(totals.items()) if size)


def chrome_trace(analysis: Analysis) -> Iterator[str]:
    """For Perfetto: an instant on its hart's track for each event, and a counter of live bytes."""
    events, timebase = analysis.history.events, analysis.log.stream.timebase
    times, nanoseconds, ticks = (
        (events.time, 10 ** 9, timebase) if timebase and any(events.time) else (events.sequence, 1000, 1))
    kinds = [kind.name.lower() for kind in Kind]
    sites = {site: json.dumps(analysis.site_name(site)) for site in analysis.stacks}

    yield '{"traceEvents":[\n' + ",\n".join(
        json.dumps({"ph": "M", "name": "thread_name", "pid": 1, "tid": cpu + 1, "args": {"name": f"CPU {cpu}"}})
        for cpu in sorted(set(events.cpu)))
    instants = {}  # what many events have in common, up to the address
    for kind, time, cpu, scope, site, address, size, live in zip(
            events.kind, times, events.cpu, map(analysis.log.scope_names.get, events.scope), events.site,
            events.address, events.size, analysis.history.live_bytes):
        if (key := (kind, cpu, scope, site)) not in instants:
            instants[key] = (f',\n{{"ph":"i","s":"t","name":"{kinds[kind]}","pid":1,"tid":{cpu + 1},'
                             f'"args":{{"scope":{json.dumps(scope)},"site":{sites[site]},"address":"')
        stamp = f"{time * nanoseconds // ticks}e-3"
        yield (f'{instants[key]}{hex(address)}","size":{size}}},"ts":{stamp}}},\n'
               f'{{"ph":"C","name":"live","pid":1,"args":{{"bytes":{live}}},"ts":{stamp}}}')
    yield "\n]}\n"
