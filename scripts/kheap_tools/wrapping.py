"""Lines that a terminal or a logger has wrapped, or clipped, in the middle of a record."""
from collections import Counter
from typing import Callable, Iterator, Optional

PIECES_MAX = 32


class Rejoiner:
    """Holds a line whose last record has no end, until the lines after it supply one or cannot."""

    def __init__(self, is_whole: Callable[[str], bool]) -> None:
        self.is_whole = is_whole
        self.pieces: list[str] = []
        self.width = 0
        self.clipped_at: Counter[int] = Counter()

    def start(self, line: str) -> None:
        self.pieces = [line]
        self.width = max(self.width, len(line))

    def spellings(self) -> Iterator[str]:
        """The space at a break may have been dropped."""
        yield "".join(piece + " " * (len(piece) == self.width - 1) for piece in self.pieces)
        yield "".join(self.pieces)
        yield " ".join(self.pieces)

    def go_on(self, line: str) -> Optional[str]:
        """The line, once it is whole or has been given up."""
        self.pieces.append(line)
        if ";" in line and (whole := next(filter(self.is_whole, self.spellings()), None)):
            self.pieces = []
            return whole
        return self.give_up() if ";" in line or len(self.pieces) == PIECES_MAX else None

    def give_up(self) -> str:
        first, self.pieces = self.pieces[0], []
        self.clipped_at[len(first)] += 1
        return first

    def clipping(self) -> Optional[int]:
        """The width at which several lines stop short."""
        return next((width for width, lines in self.clipped_at.most_common(1) if lines > 1), None)
