"""One JSON object on each line. A nested key is named by its path, as `request.uri`."""

import json
import re
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.demand.formats.records import ServerLines, frame_of, lines_in, numbered, tidy
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import Block, Source, ahead, line_ends

KeyPath = tuple[str, ...]

_MOST_DEPTH = 8
_MOST_KEYS = 1000
_THREADS = 3  # Polars keeps little more than one core busy with a single block
_SEARCHED_BYTES = 1 << 20  # at a time, so that they stay in the CPU's cache
_EXAMPLES = 200  # lines, from each place where a key is new
_STRING = r'"(?:[^"\\\n]|\\.)*"'
_VALUE = rf"{_STRING} *(?:[,}}\]]|: *null)"  # or a key that has none


class JsonLines(ServerLines):
    format = "JSON lines"

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        self.examples = list(_with_new_keys(source))
        objects = (_object(text) or {} for lines in self.examples for text in lines["text"])
        paths = dict.fromkeys(path for content in objects for path, _ in _leaves(content))
        if not paths:
            raise InputError(
                f"{source} is not JSON with one object on each line. Write it so, as "
                "`jq -c '.[]'` does for a list, or export it as CSV."
            )
        parents = {path[:end] for path in paths for end in range(len(path))}
        self._paths = [path for path in paths if path not in parents][:_MOST_KEYS]
        self.header = [".".join(path) for path in self._paths]

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Where each line is an object, the blocks need not be cut into lines."""
        paths, done = {str(at): self._paths[at] for at in columns}, 0

        def whole(block: Block) -> pl.DataFrame | None:
            line, text = block
            with suppress(pl.exceptions.PolarsError):
                count = line_ends(text) + (text[-1:] != b"\n")
                if text[:1] == b"{" and len(frame := _parsed(text, paths)) == count:
                    return numbered(tidy(frame), line)
            return None

        for frame in ahead(whole, self.source.blocks(lenient=True), _THREADS):
            if frame is None:
                break
            yield frame
            done = frame["line"][-1] + 1
        else:
            return
        yield from (frame.filter(pl.col("line") >= done) for frame in super().frames(columns))

    def parse(self, lines: pl.DataFrame, columns: Sequence[int]) -> pl.DataFrame:
        paths = {str(at): self._paths[at] for at in columns}
        with suppress(pl.exceptions.PolarsError):
            text = b"{}\n" + lines["text"].str.join("\n").item().encode()
            return tidy(lines.select("line").hstack(_parsed(text, paths)[1:]))
        objects = {line: _object(text) for line, text in lines.iter_rows()}
        leaves = {line: dict(_leaves(own)) for line, own in objects.items() if own is not None}
        texts = {name: [own.get(path) for own in leaves.values()] for name, path in paths.items()}
        return frame_of(list(leaves), texts)


def _with_new_keys(source: Source) -> Iterator[pl.DataFrame]:
    """Some lines from wherever a key first has a value. A pattern is quicker than parsing them."""
    keys = {'""'}

    def is_usual(texts: pl.Series) -> pl.Series:
        key = "|".join(map(pl.escape_regex, sorted(keys)))
        return texts.str.contains(rf'^[^"]*(?:(?:(?:{key}) *:|{_VALUE})[^"]*)*$')

    def unusual(block: Block) -> Block | None:
        usual = _repeats_keys(block[1], keys) or is_usual(pl.Series([block[1].decode()])).all()
        return None if usual else block

    small_blocks = source.blocks(lenient=True, size=_SEARCHED_BYTES)
    for block in filter(None, ahead(unusual, small_blocks, _THREADS)):
        lines = lines_in(block, "#")
        while len(lines) and len(keys) < _MOST_KEYS:
            lines = lines.filter(~is_usual(lines["text"]))
            first, lines = lines[:_EXAMPLES], lines[_EXAMPLES:]
            strings = re.findall(rf"({_STRING})(\s*:\s*+(?!null))?", "\n".join(first["text"]))
            if new := {key for key, colon in strings if colon and len(key) < 200} - keys:
                keys |= new
                yield first


def _repeats_keys(text: bytes, known: Container[str]) -> bool:
    """Whether the first line's keys are known and then only repeat, as a template writes them.

    This looks only where a colon follows a quote or a blank, and so is quicker than any pattern.
    """
    first = re.findall(rb'"[^"]*"(?=:)', text[: text.find(b"\n")])
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero((codes[1:] == ord(":")) & (codes[:-1] <= ord('"'))) + 1
    for nth, key in enumerate(first):
        windows = np.ndarray(len(text) - len(key), f"S{len(key)}", text, strides=1)
        found = windows[(ends[nth :: len(first)] - len(key)).clip(0)]
        if key.decode() not in known or (found != key).any():
            return False
    return bool(first)


def _parsed(text: bytes, paths: dict[str, KeyPath]) -> pl.DataFrame:
    frame = pl.read_ndjson(text, schema=_schema(list(paths.values())))
    texts = {name: frame.get_column(path[0]) for name, path in paths.items()}
    for name, key in ((name, key) for name, path in paths.items() for key in path[1:]):
        texts[name] = texts[name].struct.unnest().get_column(key)
    return pl.DataFrame(texts)


def _schema(paths: list[KeyPath]) -> dict[str, pl.DataType]:
    below: dict[str, list[KeyPath]] = {}
    for path in paths:
        below.setdefault(path[0], []).append(path[1:])
    return {k: pl.Struct(_schema(rest)) if rest[0] else pl.String() for k, rest in below.items()}


def _object(text: str) -> dict[str, Any] | None:
    try:
        content = json.loads(text, parse_int=str)
    except (ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def _leaves(content: dict[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    for key, value in content.items():
        if not key.isprintable():
            continue
        if isinstance(value, dict) and len(path) < _MOST_DEPTH:
            yield from _leaves(value, (*path, key))
        elif isinstance(value, str | float):
            yield (*path, key), re.sub("[\ud800-\udfff]", "\0", str(value))  # as polars does
