"""Which of a server's logged requests count as demand, and what their items are called."""

import re
from collections import Counter

import polars as pl

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.columns import ADDRESS, Column
from kcn_pyomo.io.demand.formats.records import Records

METHODS = "GET"
STATUSES = "200,206,304"
"""The requests that a cache could have answered with the object."""

_REQUEST_LINE = r"[A-Z]+ \S+( HTTP/[\d.]+)?"
_SITE = r"^[a-zA-Z]*://[^/? ]*"  # a host from a field of its own is joined as "://host path"
_MAIN_HOST_SHARE = 0.9  # below 1, so that a scanner's stray request does not rename every item


class WebRequests:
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
