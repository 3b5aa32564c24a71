"""What headers and keys say: a column's role, and a unit, as in `requests per 5 min`."""

import re
from typing import NamedTuple

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.units import period_unit, time_unit

# Each role's usual names, the likeliest first, without case, punctuation and bracketed units.
_THINGS = ("object", "content", "file", "url", "uri", "video", "asset")
SURE_ITEM_NAMES = (
    "item", "itemid", "object", "objectid", "content", "contentid", "file", "url", "uri", "video",
    "asset", "objid", "movieid", "cachekey", "objectkey", "itemname",
    *(thing + end for thing in _THINGS for end in ("id", "name", "path")),
)  # fmt: skip
ITEM_NAMES = (
    *SURE_ITEM_NAMES, "title", "key", "requesturi", "requesturl", "clientrequesturi", "csuri",
    "csuristem", "urloriginal", "urlfull", "requestpath", "clientrequestpath", "reqpath", "path",
    "pathandquery", "request", "id", "name", "page", "resource",
)  # fmt: skip
NODE_NAMES = ("node", "nodeid", "cache", "site", "router", "pop", "location", "city")
_OWN_SIZES = ("objectsize", "sizebytes", "objsize", "filesize", "itemsize", "contentsize")
_SIZES_WITH_UNITS = (f"size{u}" for u in ("kb", "mb", "gb", "tb", "kib", "mib", "gib", "inbytes"))
_SENT = (
    "bodybytessent", "responsebodybytes", "edgeresponsebytes", "responsesize", "responsebytes",
    "downstreamcontentsize", "bytessent", "scbytes", "responsebodysize", "responselength",
    "responsecontentlength", "bytesout", "respbodysize", "resheaderscontentlength",
)  # fmt: skip
SIZE_NAMES = ("size", *_OWN_SIZES, "bytes", *_SIZES_WITH_UNITS, *_SENT, "contentlength")
_STAMPS = ("time", "timestamp", "ts", "epoch", "unixtime")

NAMES = {
    "rate": (
        "rate", "requestrate", "arrivalrate", "rps", "qps", "lambda", "demand", "frequency",
        *(word + per + unit for word in ("requests", "req", "rate") for per in ("per", "")
          for unit in ("s", "sec", "second", "min", "minute", "h", "hr", "hour", "d", "day")),
        "requests", "count", "hits", "views",
    ),
    "time": (
        "time", "timestamp", "ts", "datetime", "epoch", "unixtime", "date", "timeiso8601",
        "timelocal", "msec", "edgestarttimestamp", "startutc", "starttime", "eventtime",
        "createdat", "clocktime", "reqtimesec", "startedat", "day",
        *(stamp + unit for stamp in _STAMPS for unit in (
            "s", "sec", "seconds", "ms", "msec", "millis", "us", "usec", "micros", "ns", "nsec",
            "nanos", "utc")),
    ),
    "size": SIZE_NAMES,
    "item": ITEM_NAMES,
    "source": (
        "source", "sourcenode", "src", "node", "client", "from", "site", "pop", "location", "city",
        "requester", "consumer", "siteid", "sitename", "nodeid", "popid", "xedgelocation",
        "edgelocation", "edgecolocode", "datacenter",
    ),
    "date": (),
    "method": ("method", "requestmethod", "httpmethod", "csmethod", "clientrequestmethod",
               "reqmethod", "verb", "op"),
    "status": ("status", "statuscode", "scstatus", "edgeresponsestatus", "downstreamstatus",
               "responsestatus", "responsecode", "httpstatus", "httpstatuscode", "code",
               "response", "elbstatuscode"),
    "query": ("csuriquery", "uriquery", "urlquery", "requestquery", "querystring", "querystr"),
    "host": ("xhostheader", "cshost", "httphost", "clientrequesthost", "requesthost", "reqhost",
             "urldomain", "vhost", "headershost", "host", "authority"),
    "whole": ("senthttpcontentrange", "contentrange"),  # its end is the size of a range's object
}  # fmt: skip
# In a server's log a bare size may be anything's, and nginx's content length is the request's.
SERVER_NAMES = NAMES | {
    "size": (*_OWN_SIZES, *_SENT, *SIZE_NAMES[:-1]),
    "query": (*NAMES["query"], "query", "args"),
    "host": (*NAMES["host"], "requestauthority", "servername", "serveraddress"),
}
MAIN_ROLES = ("source", "item", "rate", "time", "size")
COUNT_WORDS = ("requests", "count", "hits", "views", "request", "req", "reqs", "counts",
               "downloads", "plays", "accesses", "pageviews")  # fmt: skip
RATE_WORDS = ("rate", "rps", "qps", "lambda", "demand", "frequency", "rpm", "rph")
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "million": 1e6, "billion": 1e9}
_MULTIPLES |= {word + "s": factor for word, factor in _MULTIPLES.items()}
_PLAIN_WORDS = {
    *COUNT_WORDS, *RATE_WORDS, "per", "a", "an", "each", "every", "in", "of", "the", "last", "past",
    "over", "n", "no", "num", "number", "total", "sum", "mean", "avg", "average", "peak", "op",
    "ops", "arrival", "access", "view", "page", "object", "objects", "obj", "item", "items", "x",
    "est", "estimated", "measured", "expected", "queries", "http", "get",
}  # fmt: skip
_TIME_UNITS = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
_ABOUT_TIME = {"utc", "gmt", "z", "local", "iso", "epoch", "unix", "since", "in", "start", "1970"}


class Figure(NamedTuple):
    """What a column of demand holds: `multiple` requests in `period` seconds, if it says."""

    counts: bool
    period: float | None = None
    multiple: float = 1.0


def words_of(heading: str) -> list[str]:
    """`requestsPer5min` gives requests, per, 5, min."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading).casefold()
    joined = r"\b(requests|req|rate)(per|)([a-z]*)\b"
    spaced = re.sub(joined, lambda m: " ".join(m.groups()) if period_unit(m[3]) else m[0], spaced)
    return re.findall(r"[^\W\d_]+|[0-9]{1,9}(?:\.[0-9]+)?|[%/]", spaced)


def names_demand(heading: str) -> bool:
    """Whether a header reads as requests, perhaps with a unit, as `daily views` does."""
    words = words_of(re.sub(r"\(.*?\)|\[.*?\]|(\bper\b|/).*", "", heading.replace("_", " ")))
    if words in (["request"], ["req"]):
        return words_of(heading) != words  # alone, it is the request itself
    return bool({*words} & {*COUNT_WORDS[:4], *COUNT_WORDS[5:], *RATE_WORDS}) and all(
        word in _PLAIN_WORDS or word[0].isdigit() or period_unit(word) or word in _MULTIPLES
        for word in words
    )


def figure_in(heading: str, *, strict: bool) -> Figure:
    """With `strict`, words that may be a unit and are not understood are an error."""
    spelt = re.sub(r"(?i)(x\s*1,?000|\b1?,?'?000s?)\b", " thousand ", heading.replace("1/", "/"))
    words = words_of(spelt)
    periods, multiple, strange = set(), 1.0, []
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if seconds := period_unit(word):
            periods.add(seconds * (float(before) if before[:1].isdecimal() else 1))
        elif word in _MULTIPLES and before not in ("per", "/"):
            multiple *= _MULTIPLES[word]
        elif word not in {*_PLAIN_WORDS, "/"} and not (word[0].isdigit() and period_unit(after)):
            strange.append(word)
    where_units_go = words_of(" ".join(re.findall(r"[(\[/].*|(?i:per)[\W_].*", spelt)))
    doubtful = [word for word in strange if word in where_units_go]
    if strict and (doubtful or len(periods) > 1 or 0 in periods):
        raise InputError(
            f"the unit in {heading!r} is not understood. Give the seconds that each figure covers, "
            "as in --duration 3600, or --duration 1 for requests per second."
        )
    counts = not {*words} & {*RATE_WORDS} and bool({*words} & {*COUNT_WORDS} or not periods)
    return Figure(counts, min(periods, default=None) or None, multiple)


def time_unit_in(heading: str) -> str | None:
    """The unit of a column of numeric times, as `--time-format` names it."""
    words = words_of(heading)
    for word in reversed(words[1:]):  # alone, nginx's `msec` is in seconds
        long_form = re.sub(r"^(milli|micro|nano)s?$", r"\1seconds", word)
        if (seconds := time_unit(long_form)) is not None:
            return _TIME_UNITS[seconds]
    bracketed = words_of(" ".join(re.findall(r"[(\[].*", heading)))
    if {*bracketed} - _ABOUT_TIME or any(map(period_unit, words[1:])):
        raise InputError(
            f"the unit in {heading!r} is not understood. Name it with --time-format (s, ms, us, "
            "ns or days), or give the seconds that the log covers with --duration."
        )
    return None
