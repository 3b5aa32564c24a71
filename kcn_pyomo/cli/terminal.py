"""Output for people. Users' text is never taken as markup or as a control sequence."""

import json
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from kcn_pyomo.budget import Progress

_QUIET_SECONDS = 5.0  # between lines of progress in a log
Row = Mapping[str, str]

MOST_ROWS = 10
_FEWEST_ROWS = 2  # the worst link before, and the worst after
_SHORTEST_LABEL = 12  # below this, a line that wraps is easier to read than the labels in it


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(message: str) -> None:
    """A warning, an error or progress: anything that is not the result."""
    print(printable(message), file=sys.stderr)


def show(line: str = "", *, bold: bool = False) -> None:
    Console(soft_wrap=True).print(Text(printable(line), style="bold" if bold else ""))


def show_table(rows: Iterable[Sequence[object]], align: str) -> None:
    """`align` has < or > for each column. Lines are never wrapped or cut, so they can be copied."""
    for line in table_lines(rows, align):
        show(line)


def table_lines(rows: Iterable[Sequence[object]], align: str) -> Iterator[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        parts = zip(row, align, widths, strict=True)  # a wide character takes two cells
        yield "".join(f"  {c:{side}{n + len(c) - cell_len(c)}}" for c, side, n in parts).rstrip()


def show_json(content: object) -> None:
    """A dataclass is an object, and a number that is not finite is null."""
    plain = json.loads(json.dumps(content, default=asdict), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=1))


@contextmanager
def progress_line(first: str = "starting") -> Iterator[Progress]:
    """A spinner on a terminal, and elsewhere a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status(Text(first)) as status:
            yield lambda message: status.update(Text(printable(message)))
        return
    started = last = time.monotonic()

    def now_and_then(message: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _QUIET_SECONDS:
            last = time.monotonic()
            say(f"[{last - started:.0f} s] {message}")

    yield now_and_then


class Screen:
    """A summary that is cut to the terminal's size: the taller that is, the longer its rankings.
    Output that is not to a terminal is cut to 80 by 24, or to $COLUMNS by $LINES."""

    def __init__(self, heading: str) -> None:
        width, self._height = shutil.get_terminal_size()
        self._width, self._heading = max(width, 40), heading
        self._parts: list[Callable[[int], list[str]]] = []  # lines, with rankings of so many rows

    def say(self, sentence: str) -> None:
        lines = textwrap.wrap(printable(sentence), self._width, break_on_hyphens=False)
        self._parts.append(lambda _: lines)

    def table(self, rows: Sequence[Sequence[str]], align: str) -> None:
        self._parts.append(lambda _: ["", *table_lines(rows, align)])

    def ranking(self, title: str, rows: Sequence[Row], columns: Row, total: int = 0) -> None:
        """As many of the first rows as fit. `columns` maps each heading to < or >."""
        width, align = self._width, "".join(columns.values())

        def lines(count: int) -> list[str]:
            cells = [[printable(row[column]) for column in columns] for row in rows[:count]]
            header = [title + f" (of {total:,})" * (len(cells) < total), *list(columns)[1:]]
            for longest in range(width, _SHORTEST_LABEL - 1, -1):
                limits = [longest if side == "<" else width for side in align]  # figures stay whole
                cut = list(table_lines([header, *([*map(_cut, c, limits)] for c in cells)], align))
                if max(map(cell_len, cut)) <= width:
                    break
            return ["", *cut]

        if rows:
            self._parts.append(lines)

    def show(self) -> None:
        for count in range(MOST_ROWS, _FEWEST_ROWS - 1, -1):
            lines = [line for part in self._parts for line in part(count)]
            if 1 + sum(cell_len(line[1:]) // self._width + 1 for line in lines) <= self._height:
                break
        else:  # blank lines are the last thing to give up
            lines = list(filter(None, lines))
        show(self._heading, bold=True)
        for line in lines:
            show(line)


def _cut(text: str, longest: int) -> str:
    """A list loses its last entries, and a label its middle, as the ends of a URL tell more."""
    if len(text) <= longest:
        return text
    end, head = text.rfind(", ", 0, longest - 3), longest // 3
    return f"{text[:end]}, ..." if end > 0 else f"{text[:head]}...{text[head + 3 - longest :]}"
