"""Binary traces: libCacheSim's oracleGeneral, and Parquet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import polars as pl
import polars.selectors as cs

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.demand.formats.records import TRACE, Records, numbered, tidy
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.packing import damaged
from kcn_pyomo.io.text.source import Source

PARQUET = b"PAR1"
_ORACLE = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_FIRST_ROWS, _ROWS = 1 << 10, 1 << 18  # a look at the start is cheap, and the rest is quick


class OracleGeneral(Records):
    format, row_name = "oracleGeneral trace", "record"
    header, fixed = ("time (s)", "id", "size"), TRACE

    @staticmethod
    def fits(source: Source) -> bool:
        """It has no mark. But its last field, a later request's number, is small or "never"."""
        later = np.frombuffer(source.head, _ORACLE, len(source.head) // _ORACLE.itemsize)["next"]
        never = (later == -1) | (later == np.iinfo(np.int64).max)
        sound = len(later) > 1 and bool(np.all(never | ((later > 0) & (later < 1 << 40))))
        return sound or (0 in source.head and "oraclegeneral" in source.unpacked_path.name.lower())

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        first = 1
        for data in self.source.chunks(_FIRST_ROWS * _ORACLE.itemsize, _ROWS * _ORACLE.itemsize):
            count, rest = divmod(len(data), _ORACLE.itemsize)
            if rest:
                raise InputError(f"{self.at(first + count)} is cut short. Copy the file again.")
            records = pl.DataFrame(np.frombuffer(data, _ORACLE))
            yield numbered(records.select(_texts(columns)), first)
            first += count


class Parquet(Records):
    format, row_name = "Parquet", "record"

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        with self._explaining_failure():
            self.header = (table := self._scan()).collect_schema().names()
            self._rows = table.select(pl.len()).collect().item()
        source.check_size(self._rows)

    def _scan(self) -> pl.LazyFrame:
        """A nested field is named by its path. Lists are left out."""
        with self.source.binary() as stream:
            file = self.source.path.resolve() if self.source.is_plain_file else stream.read()
        table = pl.scan_parquet(file, glob=False, hive_partitioning=False)
        while table.select(cs.struct()).collect_schema():
            table = table.unnest(cs.struct(), separator=".")
        return table.with_columns(cs.duration().dt.total_microseconds() / 1e6).drop(cs.nested())

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        table = self._scan().select(_texts(columns))
        for start, end in pairwise([0, *range(_FIRST_ROWS, self._rows, _ROWS), self._rows]):
            with self._explaining_failure():
                frame = table.slice(start, end - start).collect()
            self.source.check_size(end * frame.width)
            yield numbered(tidy(frame), start + 1)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise damaged(self.source, "Parquet", str(error).partition("\n")[0]) from None


def _texts(columns: Sequence[int]) -> list[pl.Expr]:
    return [pl.nth(at).cast(pl.String).alias(str(at)) for at in columns]
