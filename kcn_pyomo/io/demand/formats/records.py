"""What every format of demand provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.io.text.source import Block
from kcn_pyomo.io.text.table import Sheet

_DAMAGED_SHARE = 0.01  # of lines; servers cut a few short, but more means another format
_DAMAGED_ANYWAY = 3
_SAMPLE_ROWS = 200
TRACE = {"time": 0, "item": 1, "size": 2}  # the columns of libCacheSim and webcachesim
ERROR_LINE = r"^(\d{4}/\d\d/\d\d [\d:]+|\[\w{3} \w{3} [\d :.]+\]) \[[\w:]+\] "  # nginx's, Apache's


class NoRequestsError(InputError):
    """A file holds no requests that we can find, which is no fault beside a server's logs."""


class Records(Sheet, ABC):
    """A file's records, with a `header` that has a name, perhaps empty, for each column."""

    format: str
    header: Sequence[str]
    fixed: Mapping[str, int] = {}
    """The columns that the format settles, by role."""
    of_server = False
    """Whether a server wrote it. Then only some of its requests count, and a line may be cut."""
    request_lines = False
    """Whether its items are known to be lines such as `GET /a HTTP/1.1`."""

    @abstractmethod
    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Each frame has `line`, and these columns as `tidy` text, named by position."""

    def sample(self) -> pl.DataFrame | None:
        """Rows to choose the columns by."""
        frames = self.frames(range(len(self.header))) if self.header else ()
        return next((frame.head(_SAMPLE_ROWS) for frame in frames if len(frame)), None)


class ServerLines(Records):
    """A format with one record on each line, in which a few lines may be damaged."""

    of_server = True
    examples: Sequence[pl.DataFrame] = ()
    """Where the fields may change, lines from anywhere in the file that show them all."""

    @abstractmethod
    def parse(self, lines: pl.DataFrame, columns: Sequence[int]) -> pl.DataFrame:
        """From `line` and `text` to a frame as `frames` gives it, without the damaged lines."""

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        total, lost, damaged, first_lost = 0, 0, 0, list[int]()
        for lines in self.lines():
            frame = self.parse(lines, columns)
            total += len(lines)
            if len(frame) < len(lines):
                others = lines.join(frame, on="line", how="anti", maintain_order="left")
                lost, damaged = lost + len(others), damaged + len(like_requests(others["text"]))
                first_lost = [*first_lost, *others["line"][:5]][:5]
            yield frame
        listed = some_of([str(line) for line in first_lost]) + " ..." * (lost > 5)
        if damaged > max(_DAMAGED_ANYWAY, _DAMAGED_SHARE * total) or 0 < lost == total:
            raise (InputError if damaged else NoRequestsError)(
                f"{self.source}, line {listed}: {lost:,} of {total:,} lines do not fit the "
                f"format ({self.format}). Remove them, split the file, or give its --log-format."
            )
        if lost:
            warn(f"{self.source}: left out {lost:,} damaged line(s) or message(s): line {listed}.")

    def sample(self) -> pl.DataFrame | None:
        parts = [self.parse(own[:_SAMPLE_ROWS], range(len(self.header))) for own in self.examples]
        return pl.concat(parts) if any(map(len, parts)) else super().sample()

    def lines(self) -> Iterator[pl.DataFrame]:
        return (lines_in(block, "#") for block in self.source.blocks(lenient=True))


def like_requests(lines: pl.Series) -> pl.Series:
    """Without the messages that servers write between requests."""
    telling = lines.str.contains(r"^\{|(GET|HEAD|POST|PUT) (/|https?:)")
    return lines.filter(telling & ~lines.str.contains(ERROR_LINE))


def lines_in(block: Block, comment: str = "\n") -> pl.DataFrame:
    """The lines that are neither blank nor comments."""
    line, text = block
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Polars would take some first bytes for a packing.
    lines = pl.read_lines(text if text[:1] in b"{[123456789" else b" " + text).to_series()
    lines = lines.str.strip_chars(" \0\x1a\ufeff")
    kept = (lines.str.len_bytes() > 0) & ~lines.str.starts_with(comment)
    return numbered(pl.DataFrame({"text": lines}), line).filter(kept)


def numbered(frame: pl.DataFrame, first: int) -> pl.DataFrame:
    return frame.select(pl.int_range(first, first + len(frame)).alias("line"), pl.all())


def tidy(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without blanks around it, and null where there is none."""
    text = pl.col(pl.String)
    return frame.with_columns(text.str.strip_chars()).with_columns(pl.when(text != "").then(text))


def frame_of(lines: Sequence[int], texts: Mapping[str, Sequence[str | None]]) -> pl.DataFrame:
    schema = {"line": pl.Int64, **dict.fromkeys(texts, pl.String)}
    return tidy(pl.DataFrame({"line": lines, **texts}, schema=schema))
