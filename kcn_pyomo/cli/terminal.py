"""Output for people. Users' text is never taken as markup or as a control sequence."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from kcn_pyomo.budget import Progress

_QUIET_SECONDS = 5.0  # between lines of progress in a log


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
