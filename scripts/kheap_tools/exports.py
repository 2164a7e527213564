"""A recorded run in the formats of other tools. Each comes in pieces, as it may be long."""
import json
from collections import Counter
from typing import Iterator

from .analysis import Analysis
from .event_log import Kind
from .history import History


def rep_trace(history: History) -> Iterator[str]:
    """For `make run WORKLOAD=replay`, where a realloc to size 0 frees and may be followed by more."""
    yield f"{history.peak}\n{history.blocks}\n{len(history.op_kind)}\n1\n"
    free, letters = int(Kind.FREE), {int(Kind.ALLOC): "a", int(Kind.REALLOC): "r"}
    for kind, block, size in zip(history.op_kind, history.op_block, history.op_size):
        yield f"f {block}\n" if kind == free else f"{letters[kind]} {block} {size}\n"


def folded_stacks(analysis: Analysis) -> Iterator[str]:
    """For flame graphs: the bytes that were live at the peak, by call stack."""
    totals: Counter[str] = Counter()
    for site in analysis.sites.values():
        totals[";".join(frame.function.replace(";", ":") for frame in reversed(site.stack))] += site.holding.at_peak
    return (f"{stack} {size}\n" for stack, size in sorted(totals.items()) if size)


def chrome_trace(analysis: Analysis) -> Iterator[str]:
    """For Perfetto: an instant on its hart's track for each event, and a counter of live bytes."""
    events, timebase = analysis.history.events, analysis.log.stream.timebase
    times, step = (events.time, 1e6 / timebase) if timebase and any(events.time) else (events.sequence, 1)
    kinds = [kind.name.lower() for kind in Kind]
    scopes = {scope: json.dumps(analysis.log.scope_name(scope)) for scope in set(events.scope)}
    sites = {site: json.dumps(analysis.site_name(site)) for site in set(events.site)}

    yield '{"traceEvents":[\n' + ",\n".join(
        json.dumps({"ph": "M", "name": "thread_name", "pid": 1, "tid": cpu + 1, "args": {"name": f"CPU {cpu}"}})
        for cpu in sorted(set(events.cpu)))
    for kind, time, cpu, scope, site, address, size, live in zip(
            events.kind, times, events.cpu, events.scope, events.site, events.address, events.size,
            analysis.history.live_bytes):
        stamp = f"{time * step:.3f}"
        yield (f',\n{{"ph":"i","s":"t","name":"{kinds[kind]}","ts":{stamp},"pid":1,"tid":{cpu + 1},"args":'
               f'{{"address":"{address:#x}","size":{size},"scope":{scopes[scope]},"site":{sites[site]}}}}},\n'
               f'{{"ph":"C","name":"live","ts":{stamp},"pid":1,"args":{{"bytes":{live}}}}}')
    yield "\n]}\n"
