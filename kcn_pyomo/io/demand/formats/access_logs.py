"""The logs of web servers and proxies: lines as nginx's `log_format` describes them, and W3C's."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import polars as pl

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.formats.records import ServerLines, frame_of, lines_in, tidy
from kcn_pyomo.io.demand.headings import NAMES
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions
from kcn_pyomo.io.text.source import Source

FIELDS = "#Fields:"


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


_SIGNS = {name: "|".join(_pattern(each, {}) for each in own) for name, own in FORMATS.items()}


def likeliest_format(lines: pl.Series) -> str | None:
    """The one that fits the most of the lines, if that is at least half of them."""
    fitting = {name: int(lines.str.contains(sign).sum()) for name, sign in _SIGNS.items()}
    best = max(fitting, key=fitting.__getitem__)
    return best if 2 * fitting[best] >= max(len(lines), 1) else None


class Patterned(ServerLines):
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


class W3C(ServerLines):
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
            if only_new and block[0] > 1 and FIELDS.encode() not in block[1]:
                continue
            lines = lines_in(block)
            current = pl.when(pl.col("text").str.starts_with(FIELDS)).then("text").forward_fill()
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
    return tuple(lines["fields"][0].removeprefix(FIELDS).split())
