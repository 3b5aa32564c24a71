"""The logs of web servers and proxies: lines as a `log_format` describes them, W3C's, and JSON."""

import json
import re
import shlex
from abc import abstractmethod
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.io.demand.headings import NAMES
from kcn_pyomo.io.demand.records import NoRequestsError, Records, frame_of, numbered, tidy
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions
from kcn_pyomo.io.text.source import Block, Source, ahead, line_ends

_FIELDS = "#Fields:"
_EXAMPLES = 200  # lines, from each place where the fields change
_DAMAGED_SHARE = 0.01  # of lines; servers cut a few short, but more means another format
_DAMAGED_ANYWAY = 3
_ERROR_LINE = r"^(\d{4}/\d\d/\d\d [\d:]+|\[\w{3} \w{3} [\d :.]+\]) \[[\w:]+\] "  # nginx's, Apache's


def _combined(*layouts: str) -> tuple[str, ...]:
    hosts = "$host:$_port $_ $_ $_ ", "$_name $_address ... ", "... $_name:$_port $_address $_ $_ "
    fronts = "$_address - - ", *hosts, "$before", "... "  # the quickest patterns first
    return tuple(f"{front}[$time] {layout}" for layout in layouts for front in fronts)


# `$_` is any field, and `...` any text. Each line takes the first layout of its format that fits.
FORMATS = {
    "Envoy log": tuple(
        f'[$time] "$request" $status {flags} $_number $bytes_sent $_ $_ "$_" "$_" "$_" "$host" ...'
        for flags in ("$_", "$_ ...")  # Istio has more fields there, which vary with its version
    ),
    "access log in common or combined format": _combined('"$request" $status $bytes_sent ...'),
    "combined log with one more field": _combined(
        *(f'{more} "$request" $status $bytes_sent ...' for more in ("$_domain", '"$_domain"', "$_"))
    ),
    "combined log with a field before the status": _combined(
        '"$request" $_ $status $bytes_sent ...'
    ),
    "combined log with a field before the size": _combined('"$request" $status $_ $bytes_sent ...'),
    "combined log with no size": _combined('"$request" $status', '"$request" $status "$_" ...'),
    "combined log with no status": _combined(
        '"$request" $bytes_sent', '"$request" $bytes_sent "$_" ...'
    ),
    "Squid log": ("$msec $_number $_ $_/$status $bytes_sent $request_method $request_uri ...",),
    "HAProxy log": ('... [$time] $_ $_ $_timers $status $bytes_sent ... "$request" ...',),
    "AWS load balancer log": (
        '... $time_iso8601 $_ $_ $_ $_ $_ $_ $status $_ $_ $bytes_sent "$request" ...',
    ),
    "AWS S3 log": (
        '$_ $host [$time] $_ $_ $_ $_ $_ "$request" $status $_ $bytes_sent $object_size ...',
    ),
}
_VARIABLES = {
    "time": "time_local time_iso8601 msec time",
    "item": "request request_uri uri document_uri",
    "method": "request_method",
    "query": "args query_string",
    "host": "host http_host server_name _name _domain",
    "status": "status",
    "size": "body_bytes_sent bytes_sent",
    "whole": "object_size sent_http_content_range",
}
_APACHE = {
    "t": "[$time]", "r": "$request", "m": "$request_method", "U": "$uri", "q": "$args",
    "v": "$host", "V": "$host", "{host}i": "$http_host", "s": "$status", "b": "$body_bytes_sent",
    "B": "$body_bytes_sent", "O": "$bytes_sent", "{content-range}o": "$sent_http_content_range",
    "%": "%",
}  # fmt: skip
# Each starts in one way only, which lets a pattern run in one pass, three times as quickly.
_SHAPES = {
    **dict.fromkeys(("bytes_sent", "body_bytes_sent", "_number"), r"[0-9]+|\+[0-9]+|-[0-9]*"),
    "status": "[0-9](?:[0-9]{2})?|-1?",
    "_port": "[0-9]+",
    "_name": "[0-9._-]*[a-zA-Z][a-zA-Z0-9._-]*",
    "_domain": r"[a-zA-Z0-9._-]+\.[a-z]+(?::[0-9]+)?",
    "_address": "[0-9a-f.:]+",
    "_timers": "[0-9+-]+/[0-9/+-]+",
    "msec": r"[0-9]+\.[0-9]+",
    "time_iso8601": "[0-9-]{10}T[0-9:.Z+-]+",
    "time_local": "[0-9]+/[a-zA-Z]+/[0-9:]+ [+-][0-9]+",
    "is_args": r"\??",
}
# Where no quote or bracket ends a field. A header is any text, and the rest are `_WORDS`.
_WORDS = "[^ ]+(?:(?:,| :) [^ ]+)*"  # one, or nginx's list of upstreams
_BARE_SHAPES = {
    **dict.fromkeys(("host", "http_host", "server_name"), "[^ /]+"),
    "_": '"[^"]*"|[^ ]+',
    "time": "[^ ]+(?: [^ ]+)*?",
    "request": "[^ ]+(?: [^ ]+){0,2}?",
    "uri": "[^ ?]+",
    **dict.fromkeys(("args", "query_string"), "[^ ]*"),
}


def _layout_of(log_format: str) -> str:
    """From nginx's `log_format` or Apache's `LogFormat`: the string, or the whole directive."""
    with suppress(ValueError, IndexError):
        directive, *words = shlex.split(log_format.strip().removesuffix(";"))
        if directive == "LogFormat":
            log_format = words[0]
        elif directive == "log_format":
            log_format = "".join(word for word in words[1:] if not word.startswith("escape="))

    def variable(directive: re.Match[str]) -> str:
        key, letter = (directive[1] or "").lower(), directive[2]
        other = "$time" if letter == "t" else f"$http{re.sub('[^a-z0-9]', '_', key[:-1])}"
        return re.sub(r"\$(\w+)", r"${\1}", _APACHE.get(key + letter, other if key else "$_"))

    layout = log_format.replace('\\"', '"').replace("\\t", "\t")
    if "$" not in layout:
        layout = re.sub(r"%[<>!\d,]*(\{[^}]*\})?[<>]?(\^t[io]|[a-zA-Z%])", variable, layout)
    if not {*_pieces(layout)[1::2]} & {*_VARIABLES["item"].split()}:
        raise InputError(
            f"--log-format {log_format!r} has no $request, $request_uri, %r or %U. Give the "
            "server's own string, in single quotes so that the shell leaves it alone."
        )
    return layout


def _pieces(layout: str) -> list[str]:
    """Literal text and variables, in turn."""
    return re.split(r"\$\{?(\w+)\}?", layout)


def _pattern(layout: str, groups: dict[str, int]) -> str:
    """It captures variables under the numbers that `groups` gives them, each number once."""
    pieces = _pieces(layout.removeprefix("... ").removesuffix(" ..."))
    texts = [re.sub(" +", " +", pl.escape_regex(text)) for text in pieces[::2]]
    pattern = texts[0] if layout.startswith("... ") else "^" + texts[0]
    for name, after, text in zip(pieces[1::2], pieces[2::2], texts[1:], strict=True):
        shape = _BARE_SHAPES.get(name, ".*?" if name.startswith("http_") else _WORDS)
        if end := after[:1].strip(" "):
            shape = r'(?:[^"\\]|\\.)*' if end == '"' else f"[^{pl.escape_regex(end)}]*"
            shape = "[^ :]+" if name == "host" and end == ":" else shape
        group = f"?<c{groups.get(name)}>"
        group = group if name in groups and f"({group}" not in pattern else "?:"
        pattern += f"({group}{_SHAPES.get(name, shape)}){text}"
    return pattern.replace(r"\.\.\.", ".*?") + ("(?:[ \t,]|$)" if layout.endswith(" ...") else "$")


class _ServerLines(Records):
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
                lost, damaged = lost + len(others), damaged + len(_like_requests(others["text"]))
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
        parts = [self.parse(own[:_EXAMPLES], range(len(self.header))) for own in self.examples]
        return pl.concat(parts) if any(map(len, parts)) else super().sample()

    def lines(self) -> Iterator[pl.DataFrame]:
        return (_lines_in(block, "#") for block in self.source.blocks(lenient=True))


def _like_requests(lines: pl.Series) -> pl.Series:
    """Without the messages that servers write between requests."""
    telling = lines.str.contains(r"^\{|(GET|HEAD|POST|PUT) (/|https?:)")
    return lines.filter(telling & ~lines.str.contains(_ERROR_LINE))


def _lines_in(block: Block, comment: str = "\n") -> pl.DataFrame:
    """The lines that are neither blank nor comments."""
    line, text = block
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Polars would take some first bytes for a packing.
    lines = pl.read_lines(text if text[:1] in b"{[123456789" else b" " + text).to_series()
    lines = lines.str.strip_chars(" \0\x1a\ufeff")
    kept = (lines.str.len_bytes() > 0) & ~lines.str.starts_with(comment)
    return numbered(pl.DataFrame({"text": lines}), line).filter(kept)


_SIGNS = {name: "|".join(_pattern(each, {}) for each in own) for name, own in FORMATS.items()}


def server_log(source: Source, options: FileOptions, start: list[str]) -> Records | None:
    """The file in the format that at least half of the lines at its `start` fit, if one does."""
    if re.match(_ERROR_LINE, start[0]) and not len(_like_requests(pl.Series(start))):
        raise NoRequestsError(f"{source} is a server's error log. Give its access log.")
    if options.log_format:
        return Patterned(source, options, "as --log-format says")
    if fields := next((line for line in start[:20] if line.startswith(_FIELDS)), None):
        return W3C(source, options, fields)
    lines = pl.Series([line.lstrip("\ufeff") for line in start if line[0] != "#"], dtype=pl.String)
    if re.match(r'[\[{]\s*[{"]', "".join(lines[:2])):
        return JsonLines(source, options)
    lines = requests if len(requests := _like_requests(lines)) else lines
    if 2 * lines.str.contains(r'^\{\s*"').sum() >= max(len(lines), 1):
        return JsonLines(source, options)
    fitting = {name: int(lines.str.contains(sign).sum()) for name, sign in _SIGNS.items()}
    if 2 * fitting[best := max(fitting, key=fitting.__getitem__)] < max(len(lines), 1):
        return None
    if "common" in best and lines.str.contains(r'" [0-9]{3} [0-9]+ [0-9]+ "').all():
        warn(f"{source}: of two numbers, the first was taken as the size. See --log-format.")
    return Patterned(source, options, best)


class Patterned(_ServerLines):
    """Its columns are the variables that have a role, or with `--log-format` all of them."""

    def __init__(self, source: Source, options: FileOptions, name: str) -> None:
        layouts = [_layout_of(options.log_format)] if options.log_format else FORMATS[name]
        known = {v: role for role, own in _VARIABLES.items() for v in own.split()}
        variables = dict.fromkeys(v for layout in layouts for v in _pieces(layout)[1::2])
        columns = dict(options.columns)
        if options.log_format:
            self.header = [variable for variable in variables if variable != "_"]
            self._groups = {variable: at for at, variable in enumerate(self.header)}
        else:  # no pattern captures a client's address, so nothing later can come to use it
            self.header = list(dict.fromkeys(known[v] for v in variables if v in known))
            self._groups = {v: self.header.index(known[v]) for v in variables if v in known}
            columns = {r: c for r, c in columns.items() if c == NO_COLUMN and r != "item"}
            if flags := ", ".join(f"--{r}-column" for r in options.columns if r not in columns):
                warn(f"{source}: the fields are known ({name}), so {flags} went unused.")
        fixed = {known[v]: self._groups[v] for v in reversed(known) if v in self._groups}
        unknown = dict.fromkeys(NAMES.keys() - fixed.keys(), NO_COLUMN)
        super().__init__(source, replace(options, columns=unknown | columns))
        self.format, self.fixed, self._layouts = name, fixed, layouts
        self.request_lines = "request" in variables and "item" not in columns

    def parse(self, lines: pl.DataFrame, columns: Sequence[int]) -> pl.DataFrame:
        wanted = {variable: at for variable, at in self._groups.items() if at in columns}
        parts = [frame_of([], {str(at): [] for at in columns})]
        for layout in (layout for layout in self._layouts if len(lines)):
            fields = pl.col("text").str.extract_groups(_pattern(layout, wanted) + "(?<fits>)")
            # Polars gives each core a part of the rows only in its streaming engine.
            part = lines.lazy().select("line", fields).unnest("text").collect(engine="streaming")
            lines = lines.filter(part["fits"].is_null())
            parts.append(part.drop_nulls("fits").drop("fits").rename(lambda c: c.lstrip("c")))
        return pl.concat(parts, how="diagonal").sort("line")


class W3C(_ServerLines):
    """Each `#Fields:` line names the fields of the lines after it, as IIS may change them."""

    format = "W3C extended log"

    def __init__(self, source: Source, options: FileOptions, fields: str) -> None:
        super().__init__(source, options)
        self._first = fields
        starts: dict[tuple[str, ...], pl.DataFrame] = {}
        for lines in self.lines(only_new=True):
            starts.setdefault(_names(lines), lines)
        self.examples = list(starts.values())
        self.header = list(dict.fromkeys(name for own in self.examples for name in _names(own)))

    def lines(self, *, only_new: bool = False) -> Iterator[pl.DataFrame]:
        """Each frame is under one directive, which is its column `fields`."""
        fields = self._first
        for block in self.source.blocks(lenient=True):
            if only_new and block[0] > 1 and _FIELDS.encode() not in block[1]:
                continue
            lines = _lines_in(block)
            current = pl.when(pl.col("text").str.starts_with(_FIELDS)).then("text").forward_fill()
            lines = lines.with_columns(fields=current.fill_null(pl.lit(fields)))
            fields = lines["fields"][-1] if len(lines) else fields
            data = lines.filter(~pl.col("text").str.starts_with("#"))
            for start, end in pairwise([0, *data["fields"].rle().struct["len"].cum_sum()]):
                yield data[start:end]

    def parse(self, lines: pl.DataFrame, columns: Sequence[int]) -> pl.DataFrame:
        names, text = _names(lines), lines["text"]
        if text.str.contains("\t", literal=True).any():
            cells = text.str.split("\t")
        elif text.str.contains(' "|  ').any():
            cells = text.str.extract_all(r'"(?:[^"]|"")*"|[^ ]+')
            cells = cells.list.eval(pl.element().str.strip_chars('"'))
        else:
            cells = text.str.split(" ")
        frame = lines.select("line", cells=cells).filter(pl.col("cells").list.len() == len(names))
        places = {str(at): [*names, self.header[at]].index(self.header[at]) for at in columns}
        texts = {k: pl.col("cells").list.get(at, null_on_oob=True) for k, at in places.items()}
        return tidy(frame.select("line", **texts))


def _names(lines: pl.DataFrame) -> tuple[str, ...]:
    return tuple(lines["fields"][0].removeprefix(_FIELDS).split())


KeyPath = tuple[str, ...]

_MOST_DEPTH = 8
_MOST_KEYS = 1000
_THREADS = 3  # Polars keeps little more than one core busy with a single block
_SEARCHED_BYTES = 1 << 20  # at a time, so that they stay in the CPU's cache
_STRING = r'"(?:[^"\\\n]|\\.)*"'
_VALUE = rf"{_STRING} *(?:[,}}\]]|: *null)"  # or a key that has none


class JsonLines(_ServerLines):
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
        lines = _lines_in(block, "#")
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
