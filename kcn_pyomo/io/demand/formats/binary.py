"""Binary traces: libCacheSim's oracleGeneral, and Parquet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import polars as pl

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.demand.formats.records import Records, named, numbered, tidy
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.packing import damaged
from kcn_pyomo.io.text.source import MOST_BYTES, Source

PARQUET = b"PAR1"
_ORACLE = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_FIRST_ROWS, _ROWS = 1 << 10, 1 << 18  # a look at the start is cheap, and the rest is quick


class OracleGeneral(Records):
    format, row_name = "oracleGeneral trace", "record"

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        self.header = ["time (s)", "id", "size"]
        self.fixed = {"time": 0, "item": 1, "size": 2}

    @staticmethod
    def fits(source: Source) -> bool:
        """It has no mark. But its last field, a later request's number, is small or "never"."""
        later = np.frombuffer(source.head, _ORACLE, len(source.head) // _ORACLE.itemsize)["next"]
        never = (later == -1) | (later == np.iinfo(np.int64).max)
        sound = len(later) > 1 and bool(np.all(never | ((later > 0) & (later < 1 << 40))))
        return sound or (0 in source.head and "oraclegeneral" in source.unpacked_path.name.lower())

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        first = 1
        with self.source.binary() as stream:
            while data := stream.read((_ROWS if first > 1 else _FIRST_ROWS) * _ORACLE.itemsize):
                count, rest = divmod(len(data), _ORACLE.itemsize)
                if rest:
                    raise InputError(f"{self.at(first + count)} is cut short. Copy the file again.")
                records = np.frombuffer(data, _ORACLE)
                fields = {str(at): records[("time", "id", "size")[at]].copy() for at in columns}
                yield numbered(pl.DataFrame(fields).cast(pl.String), first)
                first += count


class Parquet(Records):
    format, row_name = "Parquet", "record"

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        with self._explaining_failure():
            table = self._scan()
            fields = {name: pl.nth(at) for at, name in enumerate(table.collect_schema())}
            self._fields = dict(_flat(fields, table.collect_schema()))
            self._rows = table.select(pl.len()).collect().item()
        source.check_size(self._rows)
        self.header = list(self._fields)

    def _scan(self) -> pl.LazyFrame:
        if self.source.is_plain_file:
            return pl.scan_parquet(self.source.path.resolve(), glob=False, hive_partitioning=False)
        with self.source.binary() as stream:
            content = stream.read(MOST_BYTES + 1)
        if len(content) > MOST_BYTES:
            raise InputError(f"{self.source} is too large to read packed or piped. Unpack it.")
        return pl.scan_parquet(content)

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        texts = (self._fields[self.header[at]].cast(pl.String) for at in columns)
        table = self._scan().select(**dict(zip(named(columns), texts, strict=True)))
        first = size = 0
        while first < self._rows:
            with self._explaining_failure():
                frame = table.slice(first, _ROWS if first else _FIRST_ROWS).collect()
            if not len(frame):
                return
            self.source.check_size(size := size + len(frame) * frame.width)
            yield numbered(tidy(frame), first + 1)
            first += len(frame)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise damaged(self.source, "Parquet", cause) from None


def _flat(fields: dict[str, pl.Expr], types: pl.Schema) -> Iterator[tuple[str, pl.Expr]]:
    for (name, field), kind in zip(fields.items(), types.values(), strict=True):
        if isinstance(kind, pl.Struct):
            inner = {f"{name}.{own.name}": field.struct[at] for at, own in enumerate(kind.fields)}
            yield from _flat(inner, pl.Schema(kind.to_schema()))
        elif isinstance(kind, pl.Duration):
            yield name, field.dt.total_microseconds() / 1e6
        elif not kind.is_nested():
            yield name, field
