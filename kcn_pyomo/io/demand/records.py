"""What every format of demand provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.table import Sheet

_SAMPLE_ROWS = 200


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


def numbered(frame: pl.DataFrame, first: int) -> pl.DataFrame:
    return frame.select(pl.int_range(first, first + len(frame)).alias("line"), pl.all())


def tidy(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without blanks around it, and null where there is none."""
    text = pl.col(pl.String)
    return frame.with_columns(text.str.strip_chars()).with_columns(pl.when(text != "").then(text))


def frame_of(lines: Sequence[int], texts: Mapping[str, Sequence[str | None]]) -> pl.DataFrame:
    schema = {"line": pl.Int64, **dict.fromkeys(texts, pl.String)}
    return tidy(pl.DataFrame({"line": lines, **texts}, schema=schema))
