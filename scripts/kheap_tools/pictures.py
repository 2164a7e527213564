"""The report's two pictures, as PNG. They hold no name from the log, so none can be misread as
matplotlib's markup."""
import io
from bisect import bisect_right
from typing import Any

from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, FuncFormatter

from .event_log import History, Log, Stay

FREED, KEPT, GAP = "#e8710a", "#1a5fb4", "#dddddd"


class AddressAxis:
    """Addresses with the long unused stretches between regions squeezed out."""

    def __init__(self, stays: list[Stay]) -> None:
        extents = sorted((stay.event.address, stay.event.address + stay.event.size) for stay in stays)
        runs: list[list[int]] = []
        for start, end in extents:
            if runs and start <= runs[-1][1]:
                runs[-1][1] = max(runs[-1][1], end)
            else:
                runs.append([start, end])
        longest_gap = sum(end - start for start, end in runs) // 4 + 4096
        self.starts = [runs[0][0]] if runs else [0]
        self.heights = [0]
        self.breaks: list[tuple[int, int]] = []
        for (_, end), (start, _) in zip(runs, runs[1:]):
            if start - end > longest_gap:
                top = self.height(end)
                self.breaks.append((top, top + longest_gap // 8))
                self.starts.append(start)
                self.heights.append(top + longest_gap // 8)

    def height(self, address: int) -> int:
        piece = bisect_right(self.starts, address) - 1
        return self.heights[piece] + address - self.starts[piece]

    def label(self, height: float, _: Any) -> str:
        piece = max(bisect_right(self.heights, height) - 1, 0)
        return f"{self.starts[piece] + int(height) - self.heights[piece]:#x}"


def new_axes(height: float) -> Any:
    axes = Figure(figsize=(10, height), dpi=110, layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("time, in events")
    return axes


def as_png(axes: Any) -> bytes:
    file = io.BytesIO()
    axes.figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def heap_map(history: History) -> bytes:
    axes, axis, last = new_axes(5), AddressAxis(history.stays), len(history.live_bytes)
    survivors = {stay.block for stay in history.live.values()}
    boxes, colours = [], []
    for stay in history.stays:
        low, end = axis.height(stay.event.address), last if stay.end is None else stay.end
        high = low + stay.event.size
        boxes.append([(stay.start, low), (end, low), (end, high), (stay.start, high)])
        colours.append(KEPT if stay.block in survivors else FREED)
    axes.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors=colours, linewidths=0.3))
    for low, high in axis.breaks:
        axes.axhspan(low, high, color=GAP, linewidth=0)
    axes.margins(0, 0.01)
    axes.autoscale_view()
    axes.yaxis.set_major_formatter(FuncFormatter(axis.label))
    key = {"freed": FREED, "live at the end": KEPT} | ({"unused, not to scale": GAP} if axis.breaks else {})
    axes.legend(handles=[Patch(color=colour, label=label) for label, colour in key.items()],
                loc="lower left", bbox_to_anchor=(0, 1), ncol=3, frameon=False)
    return as_png(axes)


def live_and_reserved(log: Log, history: History) -> bytes:
    axes, reserved, now = new_axes(3), [], 0
    for event in log.events:
        now = log.reserved.get(event.sequence, now)
        reserved.append(now)
    axes.plot(reserved, color="#777777", drawstyle="steps-post", label="reserved")
    axes.plot(history.live_bytes, color=KEPT, linewidth=1, drawstyle="steps-post", label="live")
    axes.margins(x=0)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter(unit="B"))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False)
    return as_png(axes)
