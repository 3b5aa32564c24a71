"""One file of demand as frames of the requests that count. Its content tells the format."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

import polars as pl

from kcn_pyomo.errors import InputError, check_count, located, some_of, warn
from kcn_pyomo.io.demand.columns import ADDRESS, Column, choose_columns, of_requests, overlooked
from kcn_pyomo.io.demand.headings import Figure, figure_in
from kcn_pyomo.io.demand.records import NoRequestsError, Records
from kcn_pyomo.io.demand.server_logs import server_log
from kcn_pyomo.io.demand.tables import PARQUET, Delimited, OracleGeneral, Parquet
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions
from kcn_pyomo.io.text.source import Source, marked_encoding
from kcn_pyomo.io.text.table import composed, is_workbook, plain_name, unescaped
from kcn_pyomo.io.text.units import MOST_SIZE, amount_in, size_unit_in, split_unit

_REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments", "description")
_TIMES = ("date", "time")
_TIME_LIKE = r"\d{4}-\d\d.*|\d\d?[:/.]\d\d?[:/.]?.*"
_KNOWN_FORMATS = (
    "tables as text or xlsx, access logs (common, combined, W3C, Squid, HAProxy, Envoy, AWS, and "
    "any other with --log-format), JSON lines, lists of ids, oracleGeneral and Parquet"
)
METHODS = "GET"
STATUSES = "200,206,304"
"""The requests that a cache could have answered with the object."""

_REQUEST_LINE = r"[A-Z]+ \S+( HTTP/[\d.]+)?"
_SITE = r"^[a-zA-Z]*://[^/? ]*"  # a host from a field of its own is joined as "://host path"
_MAIN_HOST_SHARE = 0.9  # below 1, so that a scanner's stray request does not rename every item
_TOTALS = (
    "(grand |sub-? ?)?totals?|total g[ée]n[ée]ral|totale?( complessivo)?|totaal|eindtotaal"
    "|gesamt(ergebnis|summe)?|(zwischen)?summe|итого|всего|合计|总计|合計|総計"
)
_LOOSE_TOTALS = rf"({_TOTALS})( .*)?|.* ({_TOTALS}|ergebnis)|(all|sum|overall)( .*)?"


class LogFile:
    """`site` is the source of all its requests, if the user named one for the file.

    In a wide table, the headers of the `wide` columns are the values of the role `wide_role`.
    """

    def __init__(
        self, source: Source, site: str | None, options: FileOptions, *, has_duration: bool
    ) -> None:
        self.source, self.site = source, site
        self.records = records = _records_in(source, options)
        if (rows := records.sample()) is None:
            raise NoRequestsError(f"{source} has a header and no requests. Add some rows.")
        columns = [Column(at, name, tuple(rows[str(at)])) for at, name in enumerate(records.header)]
        columns = of_requests(columns) if records.of_server else columns
        with located(source):
            self.columns = choose_columns(columns, records)
            self.unused = [c for c in columns if c not in self.columns.values() and any(c.values)]
            self.wide_role, self.wide = self._wide_columns()
            self.web = _WebRequests(records, self.columns)
            self.figure, self._wide_unit = self._figure(strict=not has_duration)
        itemless = records.options.columns.get("item") == NO_COLUMN and "source" in self.columns
        if "item" not in self.columns and self.wide_role != "item" and not itemless:
            raise self._no_item(columns, rows["line"][0])
        if site is not None and "source" in self.columns:
            self.unused.append(self.columns.pop("source"))
        self.kind_of_time = f"{records.format} {self.columns.get('time')}"
        self.size_problem: str | None = None
        """Why the sizes could not be read. That matters only if they come to be used."""
        self._marks, self._bytes = dict[str, str](), dict[str, int]()
        self._note_overlooked()

    def frames(self, *, timed: bool) -> Iterator[pl.DataFrame]:
        """Every request, with `line` and the text of each role. `requests` makes demand of one."""
        self.web.restart()
        roles = {role: own for role, own in self.columns.items() if timed or role not in _TIMES}
        return map(self.web.with_urls, self._read(roles, self.wide))

    def times(self) -> Iterator[pl.Series]:
        roles = {role: column for role, column in self.columns.items() if role in _TIMES}
        return (texts for f in self._read(roles, []) if len(texts := f["time"].drop_nulls()))

    def without_totals(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Without the rows of totals that have no time."""
        if not frame["time"].has_nulls() and not self.figure:
            return frame
        labels = [pl.col(role) for role in ("time", "source", "item") if role in frame]
        untimed = ~pl.col("time").str.contains(r"\d").fill_null(False)
        total = untimed & pl.any_horizontal(is_total(label, loosely=True) for label in labels)
        if len(lines := frame.filter(total)["line"]):
            warn(f"{self.source}: passed over the totals in line {some_of([*map(str, lines)])}.")
        return frame.filter(~total)

    def requests(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows that count, with `source`, `item`, `count` and bytes, which are 0 if not known.

        Those are the object's `size`, what was `sent`, and the same as `range` if it was a part.
        """
        frame = self.web.kept(frame)
        if self.figure and "source" in frame:  # the row of a total often leaves a label empty
            for role, other in (("source", "item"), ("item", "source")):
                gap = pl.col(role).is_null() & is_total(pl.col(other), loosely=True)
                filled = pl.when(gap).then(pl.lit("Total")).otherwise(role)
                frame = frame.with_columns(filled.alias(role))
        site = pl.lit(self.site, pl.String)
        count = self._figures(frame) * self.figure.multiple if self.figure else pl.lit(1.0)
        status = pl.col("status") if "status" in frame else pl.lit("")
        sent = self._sizes(frame) * status.ne_missing("304")  # which has no body, only headers
        whole = (pl.col("whole") if "whole" in frame else pl.lit("")).str.extract("([0-9]{1,15})$")
        return frame.select(
            *("line", "seconds"),
            source=self._labels(frame, "source") if "source" in frame else site,
            item=self._labels(frame, "item"),
            count=count,
            size=pl.max_horizontal(sent, whole.cast(pl.Int64)),
            sent=sent,
            range=sent * status.eq_missing("206"),
        )

    def account(self) -> list[str]:
        """What was understood, for people."""
        used = {role: str(column) for role, column in self.columns.items() if any(column.values)}
        if self.wide:
            used[f"one {self.wide_role} each"] = some_of([str(column) for column in self.wide])
        lines = [f"Columns: {', '.join(f'{role} = {name}' for role, name in used.items())}."]
        wide = {column.at for column in self.wide}
        if unused := [str(column) for column in self.unused if column.at not in wide]:
            lines.append(f"Not used: {some_of(unused, 12)}.")
        if any(column.holds(ADDRESS) for column in self.unused):
            lines.append("Clients' addresses are not taken as nodes.")
        flags = {"method": "--methods", "status": "--statuses"}
        rules = " ".join(f"{flags[role]} {allowed}" for role, allowed in self.web.allowed.items())
        return [*lines, f"Counted: {rules}."] if rules else lines

    def _read(self, roles: Mapping[str, Column], wide: list[Column]) -> Iterator[pl.DataFrame]:
        texts = {role: pl.col(str(column.at)) for role, column in roles.items()}
        if "date" in roles:
            clock = texts["time"].str.replace(r"^(\d\d?)$", "$1:00").str.replace(r"^(\d):", "0$1:")
            if roles["time"].numbers():
                clock = clock.str.replace(r"^(\d\d)(\d\d)(\d\d)$", "$1:$2:$3")
            texts["time"] = texts.pop("date").str.replace("[T ]00:00:00$", "") + " " + clock
        spread = {
            "=" + c.heading.removesuffix(self._wide_unit): pl.col(str(c.at)).replace("-", None)
            for c in wide
        }
        for frame in self.records.frames(sorted({c.at for c in [*roles.values(), *wide]})):
            frame = frame.select("line", **texts, **spread)
            if wide:
                index = ["line", *texts]
                frame = frame.unpivot(index=index, variable_name=self.wide_role, value_name="rate")
                frame = frame.with_columns(pl.col(self.wide_role).str.slice(1))
                frame = frame.filter(pl.col("rate") != "0").sort("line", maintain_order=True)
            if len(frame):
                yield frame

    def _note_overlooked(self) -> None:
        """Without these, failures and uploads count, and different objects are taken for one."""
        paths = "item" in self.columns and self.columns["item"].holds(r"([A-Z]+ )?/.*")
        known = {*self.columns, *self.records.options.columns}
        known |= {"method", "query"} if self.web.request_lines else set()
        roles = ("status", "method", "host", "query") if paths else ("status",)
        for role, column in overlooked(self.unused * (not self.wide), {*roles} - known):
            warn(
                f"{self.source}: {column} looks like a {role}, and was not used. If it is one, "
                f"give --{role}-column {column}."
            )

    def _figure(self, *, strict: bool) -> tuple[Figure | None, str]:
        """What a table's figures are, and the unit that all of a wide one's headers end in."""
        if not self.wide:
            rate = self.columns.get("rate")
            return figure_in(rate.heading, strict=strict) if rate else None, ""
        unit = "".join(re.findall(r" ?[(\[][^()\[\]]{1,40}[)\]]$", self.wide[0].heading))
        shared = all(column.heading.endswith(unit) for column in self.wide)
        figure = figure_in(unit if shared else "", strict=strict)
        return (figure, unit) if figure.period else (Figure(counts=False), "")

    def _wide_columns(self) -> tuple[str, list[Column]]:
        """A table of site by item has one column of labels, and then only numbers."""
        labels = [role for role in ("source", "item") if role in self.columns]
        named = self.records.options.columns
        wide = [column for column in self.unused if plain_name(column.heading) not in _REMARKS]
        numeric = all(column.heading and column.mostly_numbers() for column in wide)
        listed = {"rate", "time"} & {*self.columns} or NO_COLUMN in named.values()
        if listed or len(labels) != 1 or len(wide) < 2:
            return "", []
        names = [name for name in self.columns[labels[0]].values if name]
        headings = {column.heading for column in wide}
        if not numeric or len(set(names)) < len(names) or len(headings) < len(wide):
            return "", []
        if Column(0, "", list(headings)).holds(_TIME_LIKE):
            raise InputError(
                "its columns look like times. Give a row for each time, or choose one column "
                f"with --rate-column {wide[0]}."
            )
        return ("item" if labels == ["source"] else "source"), wide

    def _labels(self, frame: pl.DataFrame, role: str) -> pl.Series:
        texts = frame[role]
        if texts.has_nulls():
            place = self.records.at(frame["line"].filter(texts.is_null())[0])
            raise InputError(f"{place}: the {role} cell is empty. Fill it in or remove the row.")
        foreign = texts.str.len_bytes() > texts.str.len_chars()
        odd = texts.filter(foreign | texts.str.starts_with("'"))
        changed = {t: new for t in odd.unique() if (new := composed(unescaped(t))) != t}
        return texts.replace(changed) if changed else texts

    def _figures(self, frame: pl.DataFrame) -> pl.Series:
        """Polars reads the plain ones."""
        text = plain = frame["rate"].fill_null("")
        if (decimal := self._decimal("rate", text)) == ",":
            plain = text.str.replace_many([".", ","], ["?", "."])
        values = plain.cast(pl.Float64, strict=False)
        if (odd := ~(values.is_finite() & (values >= 0)).fill_null(False)).any():
            cells = zip(frame["line"].filter(odd), text.filter(odd), strict=True)
            read = [self.records.amount(line, cell, "rate", decimal) for line, cell in cells]
            values.scatter(odd.arg_true(), read)
        return values

    def _sizes(self, frame: pl.DataFrame) -> pl.Expr:
        if "size" not in frame or self.size_problem:
            return pl.lit(0, pl.Int64)
        heading, text = self.columns["size"].heading, frame["size"].fill_null("0")
        plain = text.str.strip_suffix(".0").cast(pl.UInt32, strict=False).cast(pl.Int64)
        try:
            if size_unit_in(heading).lower() not in ("", "b", "byte", "bytes"):
                plain = plain.clear(len(plain))
            if not plain.has_nulls():
                return pl.lit(plain)
            odd, decimal = frame.with_columns(size=text), self._decimal("size", text)
            odd = odd.filter(plain.is_null() & text.is_first_distinct()).select("line", "size")
            for line, cell in (row for row in odd.rows() if row[1] not in self._bytes):
                with located(self.records.at(line)):
                    size = 0 if cell in ("-", "-1") else amount_in(cell, heading, decimal).value
                    check_count("the size in bytes", size, most=MOST_SIZE)
                self._bytes[cell] = size
        except InputError as error:
            self.size_problem = str(error)
            return pl.lit(0, pl.Int64)
        read = {cell: self._bytes[cell] for cell in odd["size"]}
        return pl.lit(plain.fill_null(text.replace_strict(read, default=0, return_dtype=pl.Int64)))

    def _decimal(self, role: str, texts: pl.Series) -> str:
        """Settling the mark may take the whole column, which plain integers are spared."""
        if role not in self._marks and texts.str.contains_any([".", ","]).any():
            wide = self.wide if role == "rate" else []
            frames = self._read({} if wide else {role: self.columns[role]}, wide)
            marked = (f.filter(pl.col(role).str.contains("[.,]")) for f in frames)
            rows = (row for frame in marked for row in frame.select("line", role).iter_rows())
            self._marks[role] = self.records.decimal_mark((n, split_unit(t)[0]) for n, t in rows)
        return self._marks.get(role, ".")

    def _no_item(self, columns: list[Column], first_line: int) -> InputError:
        shown = [column.heading or column.values[0] or "" for column in columns]
        line = max(first_line - 1, 1) if columns[0].heading else first_line
        return NoRequestsError(
            f"{self.records.at(line)}: no header names the item among {some_of(shown, 12)}. "
            "Name the columns by header or by number, as in --source-column 1 --item-column 2 "
            "--rate-column 3, or for a log --time-column 1 --item-column 2. For a table of site by "
            "item, name only its column of labels; for one of sites' rates, give --items and "
            f"--zipf. The formats known are {_KNOWN_FORMATS}."
        )


def _records_in(source: Source, options: FileOptions) -> Records:
    if is_workbook(source):
        return Delimited(source, options)
    if source.head.startswith(PARQUET) and 0 in source.head:
        return Parquet(source, options)
    if OracleGeneral.fits(source):
        return OracleGeneral(source, options)
    if 0 in source.head.lstrip(b"\0") and not marked_encoding(source.head):
        raise NoRequestsError(f"{source} is binary. The formats known are {_KNOWN_FORMATS}.")
    start = source.glance()
    if not start:
        raise NoRequestsError(f"{source} is empty. Check that it was saved or copied whole.")
    return server_log(source, options, start) or Delimited(source, options)


class _WebRequests:
    """Filters the frames of one file, and counts in `left_out` what it drops."""

    def __init__(self, records: Records, columns: dict[str, Column]) -> None:
        options, item = records.options, columns.get("item")
        self._options, self._of_server = options, records.of_server
        fits = [bool(re.fullmatch(_REQUEST_LINE, text)) for text in (item.given if item else ())]
        mostly_lines = records.of_server and 2 * sum(fits) > len(fits)
        self.request_lines = records.request_lines or mostly_lines
        self.has_hosts = bool(options.hosts or self.request_lines or "host" in columns)
        self._all_paths = bool(item and item.heading == "reqPath")  # Akamai's have no first slash
        self.allowed: dict[str, str] = {}
        lists = ("method", options.methods, METHODS), ("status", options.statuses, STATUSES)
        for role, given, default in lists:
            known = role in columns or (role == "method" and self.request_lines)
            if not known and given not in (None, "all"):
                raise InputError(f"no column holds the {role}. Name it with --{role}-column.")
            if known and (given or default).lower() != "all":
                self.allowed[role] = given or default
        self.restart()

    def restart(self) -> None:
        self.left_out = Counter[str]()
        self.with_query = self.without_status = self._lines = 0

    def with_urls(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Without a server's other messages."""
        self._lines += len(frame)
        frame = frame if "item" in frame else frame.with_columns(item=pl.lit("*"))
        if self.request_lines:
            method, url, rest = frame["item"].str.splitn(" ", 3).struct.unnest()
            if (spaced := rest.str.contains(" HTTP/", literal=True).fill_null(False)).any():
                url = (url + " " + rest).str.replace(" +HTTP/.*", "").zip_with(spaced, url)
            frame = frame.with_columns(method=method, item=url)
        if self._of_server:
            frame = self._keep(frame, frame["item"].fill_null("-") != "-", "no URL")
        return frame

    def kept(self, frame: pl.DataFrame) -> pl.DataFrame:
        for role, allowed in self.allowed.items():
            pattern = allowed.replace(" ", "").replace(",", "|")
            pattern = pattern.lower().replace("x", ".") if role == "status" else pattern
            fits = frame[role].str.contains(f"(?i)^({pattern})$")
            # Some servers give a status only where a request failed.
            blank = self._of_server and not (role == "status" and self._options.statuses)
            self.without_status += frame[role].null_count() * (blank and role == "status")
            frame = self._keep(frame, fits.fill_null(blank), role)
        item = frame["item"]
        if "query" in frame:
            query = frame["query"].str.strip_chars_start("?")
            given = (query != "-") & (query != "") & ~item.str.contains("?", literal=True)
            item = (item + "?" + query).zip_with(given.fill_null(False), item)
        if self._of_server or self._options.query or "query" in frame:
            self.with_query += int(item.str.contains("?", literal=True).sum())
        if self._options.query == "drop":
            item = item.str.replace(r"(.)\?.*", "$1")
        if "host" in frame:
            hosted = (item.str.starts_with("/") | self._all_paths) & frame["host"].is_not_null()
            item = ("://" + frame["host"] + " " + item).zip_with(hosted, item)
        return frame.with_columns(item=item)

    def _keep(self, frame: pl.DataFrame, kept: pl.Series, reason: str) -> pl.DataFrame:
        if kept.all():
            return frame
        if reason in frame:
            values = frame[reason].filter(~kept).fill_null("-")
            values = values.set(~values.str.contains(r"^[\w-]{1,12}$"), "?")
            for value, count in sorted(values.value_counts().rows()):
                self.left_out[f"{reason} {value}"] += count
        else:
            self.left_out[reason] += int((~kept).sum())
        return frame.filter(kept)

    def note_doubts(self, source: object) -> None:
        if self.without_status:
            warn(
                f"{source}: {self.without_status:,} line(s) have no status, and were counted. "
                f"--statuses {STATUSES} leaves them out."
            )
        if (nameless := self.left_out["no URL"]) > max(self._lines / 10, 2):
            warn(f"{source}: left out {nameless:,} of {self._lines:,} lines, which name no item.")


def named_by_host(
    urls: pl.Series, counts: pl.Series, choice: str | None, main: str | None
) -> tuple[pl.Series, str | None]:
    """The items' names, and the host that they leave out: "" for none, and None if none is named.

    Where one host has nearly all of a log's requests, its items are named by their paths alone.
    `main` is an earlier log's choice, which stands if this one has that host.
    """
    url = pl.col("url").str.replace(f"^://(-|{ADDRESS}) ", "")
    site, path = url.str.extract(f"({_SITE})").fill_null(""), url.str.replace(_SITE, "")
    lower = site.str.to_lowercase()
    rows = pl.DataFrame({"url": urls, "count": counts}).select(
        "count",
        site=pl.when(site.str.starts_with(":")).then(lower.str.slice(3)).otherwise(site),
        host=lower.str.replace_all("^.*://|:(80|443)$", ""),
        path=path.str.strip_prefix(" ").replace("", "/"),
        rooted=path.str.replace("^ /?", "/").replace("", "/"),
    )
    per_host = dict(rows.group_by("host").agg(pl.col("count").sum()).sort("host").iter_rows())
    hostless = per_host.pop("", 0)
    if main != "" and main not in per_host:
        main = max(per_host, key=per_host.__getitem__, default=None)
        if main and per_host[main] + hostless < _MAIN_HOST_SHARE * float(counts.sum()):
            main = ""
    main = None if choice else main
    dropped = (pl.col("host") == (main or "")) | (choice == "drop")
    # One object keeps one name, in whichever scheme or format a file has it.
    whole = pl.col("site").min().over("host", "rooted") + pl.col("rooted")
    return rows.select(pl.when(dropped).then("path").otherwise(whole)).to_series(), main


def is_total(label: pl.Expr, *, loosely: bool) -> pl.Expr:
    """Loosely, a label such as `All` or `East Total` may be a total, if its figure says so too."""
    words = _LOOSE_TOTALS if loosely else _TOTALS
    return label.str.contains(rf"(?i)^[(*]?({words})[:)*]?$").fill_null(False)
