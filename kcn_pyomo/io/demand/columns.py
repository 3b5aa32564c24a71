"""Which column of a log or table is what: by the options, the headers and a sample of values."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise, product

from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.io.demand.headings import NAMES, SERVER_NAMES, SURE_ITEM_NAMES, names_demand
from kcn_pyomo.io.demand.records import Records
from kcn_pyomo.io.text.options import NO_COLUMN
from kcn_pyomo.io.text.table import column_named, no_column, numbered, plain_name
from kcn_pyomo.io.text.units import number

_IPV4 = r"(?:::ffff:)?\d{1,3}(?:\.\d{1,3}){3}"
_IPV6 = r"[0-9a-fA-F:]{0,35}::[0-9a-fA-F:]{0,35}|(?:[0-9a-fA-F]{1,4}:){7}[0-9a-fA-F]{1,4}"
ADDRESS = rf"(?:{_IPV4}|\[?(?:{_IPV6})\]?)(?::\d+)?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm]|Z|[+-]\d\d:?\d\d)?"
_DATE = r"(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|\w{3,9} \d\d?, \d{4}|20\d{6})([T ]00:00:00)?"
_PACKED_CLOCK = r"([01]\d|2[0-3])([0-5]\d){2}"
_HOUR = r"[01]?\d|2[0-3]"
_ABOUT_OTHERS = re.compile(r"(?i)(^|\.)(client|user\w*|geo\w*|refer\w*|\w*headers?|upstream|log)\.")
_TELLING_HEADER = re.compile(r"(?i)(req\w*\.headers\.host|res\w*\.headers\.content-length)$")
# What a role's values look like, and a sign among them that leaving it out changes the demand.
_LOOKS = {
    "status": (r"[1-5]\d\d", "200"),
    "method": ("GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS", "GET"),
    "host": (r"[\w.-]+\.[a-z]{2,}(:\d+)?", None),
    "query": (r"\??\w+=[^\s;]*", None),
}


@dataclass(frozen=True)
class Column:
    """`values` are those of the first rows."""

    at: int
    heading: str
    values: Sequence[str | None]

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.at + 1}"

    @property
    def given(self) -> list[str]:
        return [value for value in self.values if value and value != "-"]

    def holds(self, pattern: str) -> bool:
        """Whether nearly all its values are of this form."""
        fitting = sum(bool(re.fullmatch(pattern, value)) for value in self.given)
        return fitting > 0.9 * len(self.given)

    def numbers(self) -> list[float] | None:
        """Its values, if it has some and they are all numbers."""
        read = [value for value in map(_loose_number, self.given) if value is not None]
        return read if read and len(read) == len(self.given) else None

    def mostly_numbers(self) -> bool:
        return 2 * sum(_loose_number(x) is not None for x in self.given) >= max(len(self.given), 1)

    def has_seconds(self) -> bool:
        """Whether its times are those of single events, and not the starts of periods."""
        if (numbers := self.numbers()) and not self.holds(_DATE):
            return any(value % 60 for value in numbers)
        return any(re.search(r":\d\d:(?!00)\d\d(?!:)", value) for value in self.given)

    def groups(self) -> list[int]:
        """Which rows have the same value."""
        return numbered(self.values)[1].tolist()


def _loose_number(text: str) -> float | None:
    """The decimal mark is not known yet, so either may be a separator."""
    return number(text.replace(",", "").replace(".", "", text.count(".") - 1))


def of_requests(columns: list[Column]) -> list[Column]:
    """Without a server's other messages, whose keys say nothing of its requests."""
    urls = max(_by_name("item", columns), key=lambda column: len(column.given), default=None)
    if urls is None or not urls.given:
        return columns
    return [replace(c, values=list(compress(c.values, urls.values))) for c in columns]


def choose_columns(columns: list[Column], records: Records) -> dict[str, Column]:
    """The column for each role that has one."""
    options, of_server = records.options, records.of_server
    chosen = {role: columns[at] for role, at in records.fixed.items()}
    named = {role: str(name) for role, name in options.columns.items() if role in NAMES}
    for role, name in named.items():
        chosen.pop(role, None)
        if name != NO_COLUMN:
            at = column_named(name, [column.heading for column in columns])
            if at is None or at >= len(columns):
                raise no_column(role, name, [c.heading or c.values[0] or "" for c in columns])
            chosen[role] = columns[at]
    asked = {"method": options.methods, "status": options.statuses, "host": options.hosts}
    for role in NAMES:
        if role in chosen or role in named or not (of_server or asked.get(role, True)):
            continue  # a table's own method and status columns filter nothing unasked
        free = [column for column in columns if column not in chosen.values()]
        if of_server and role in ("item", "source", "rate"):
            free = [column for column in free if any(column.values)]
        rivals = _by_name(role, free, SERVER_NAMES if of_server else NAMES)
        if rivals := _plausible(role, rivals, chosen, bool(asked.get(role))):
            chosen[role] = _best(role, rivals, chosen, free)
    if "rate" not in named and {"rate", "time"} <= {*chosen} and chosen["time"].has_seconds():
        _check_rate(chosen, of_server)
    _join_date_and_clock(chosen, [c for c in columns if c not in chosen.values()], named)
    return chosen


def _check_rate(chosen: dict[str, Column], of_server: bool) -> None:
    """A line with its own moment is most likely one request, whatever else it counts."""
    rate = chosen["rate"]
    name, serial = plain_name(rate.heading), rate.heading == "RequestCount"
    of_a_request = name not in NAMES["rate"] or {"method", "status"} & {*chosen}
    if of_server and serial:  # Traefik numbers its requests
        del chosen["rate"]
    elif "hit" in name or serial or (of_server and of_a_request):
        raise InputError(
            f"{rate} may count each line's requests, or something else, such as a cache's hits. "
            f"Say which with --rate-column {rate} or --rate-column none."
        )


def overlooked(unused: list[Column], roles: Collection[str]) -> Iterator[tuple[str, Column]]:
    """The columns that look as if they had one of these roles, though no name says so."""
    for column, role in product(unused, sorted(roles)):
        form, sign = _LOOKS[role]
        if column.holds(form) and (sign in column.values if sign else len({*column.values}) > 1):
            yield role, column


def _by_name(
    role: str, columns: list[Column], names: Mapping[str, Sequence[str]] = NAMES
) -> list[Column]:
    """The columns whose headers fit, the likeliest first. A nested key may fit by its end."""
    ranked = []
    for column in columns:
        of_the_request = role == "size" and re.match(r"(?i)(?!.*resp).*req", column.heading)
        others = _ABOUT_OTHERS.search(column.heading) and not _TELLING_HEADER.search(column.heading)
        path = [] if of_the_request or others else column.heading.replace("cs(", "cs-").split(".")
        keys = [plain_name(".".join(path[cut:])) for cut in range(len(path))]
        ranks = [names[role].index(key) for key in keys if key in names[role]]
        if role == "rate" and names_demand(column.heading) and column.numbers():
            ranks.append(len(names[role]))
        if ranks:
            ranked.append((min(ranks), len(path), column.at, column))
    return [column for *_, column in sorted(ranked)]


def _plausible(
    role: str, columns: list[Column], chosen: dict[str, Column], asked: bool
) -> list[Column]:
    if role in ("item", "host") or (role == "source" and "rate" not in chosen):
        return [column for column in columns if not column.holds(ADDRESS)]
    if role == "source":  # a table of rates may be of routers that are named by their addresses
        return sorted(columns, key=lambda column: column.holds(ADDRESS))
    forms = {"method": r"[A-Z]{3,8}", "status": r"\d{1,3}"}
    return [c for c in columns if asked or role not in forms or c.holds(forms[role]) or not c.given]


def _best(role: str, rivals: list[Column], chosen: dict[str, Column], free: list[Column]) -> Column:
    if role in ("item", "time"):
        return _best_item(rivals, chosen, free) if role == "item" else _best_time(rivals)
    differ = len(rivals) > 1 and rivals[0].values != rivals[1].values and rivals[1].given
    if role in ("source", "rate", "size") and differ and not rivals[1].holds(ADDRESS):
        warn(f"The {role} is {rivals[0]}, and not {rivals[1]}. --{role}-column changes that.")
    return rivals[0]


def _best_item(rivals: list[Column], chosen: dict[str, Column], free: list[Column]) -> Column:
    best, name = rivals[0], plain_name(rivals[0].heading)
    for rival in rivals if name in ("uri", "path") else ():
        if plain_name(rival.heading) == "requesturi":  # nginx's `uri` lacks the query
            return rival
    if name != "item" and len(rivals) > 1 and plain_name(rivals[1].heading) in SURE_ITEM_NAMES:
        part_of_url = all(c.holds(r"/.*|\w+://.*") for c in rivals[:2])
        if best.groups() != rivals[1].groups() and not part_of_url:
            raise _either("item", best, rivals[1])
    others = [column for column in free if column != best and not _by_name("source", [column])]
    never_repeats = best.groups() == list(range(len(best.values))) and len(best.values) > 1
    never_repeats &= name == "id" or best.numbers() is not None
    if name in ("id", "request") and others and never_repeats and "rate" not in chosen:
        if len(rivals) > 1:
            return rivals[1]
        raise InputError(
            f"{best} never repeats, so it may number the rows. Name the item's column with "
            f"--item-column: {best}, or one of {some_of(list(map(str, others)), 12)}."
        )
    if name in ("id", "name") and len(rivals) > 1 and best.groups() != rivals[1].groups():
        warn(f"The item is {best}, and not {rivals[1]}. --item-column changes that.")
    return best


def _best_time(rivals: list[Column]) -> Column:
    """A column named `time` may hold how long each request took."""
    moments = [c for c in rivals if not c.numbers() or min(c.numbers() or [0]) > 1e7]
    whole = [column for column in moments if not (column.holds(_DATE) or column.holds(_CLOCK))]
    if moments or len(rivals) == 1:
        return (whole or moments or rivals)[0]
    rising = [c for c in rivals if all(a <= b for a, b in pairwise(c.numbers() or []))]
    if not rising:
        raise _either("time", *rivals[:2])
    return rising[0]


def _join_date_and_clock(
    chosen: dict[str, Column], free: list[Column], named: dict[str, str]
) -> None:
    if "time" not in chosen and "date" in chosen:
        chosen["time"] = chosen.pop("date")
    if "date" in chosen or "date" in named or (time := chosen.get("time")) is None:
        return
    near = _by_name("time", free) + [column for column in free if abs(column.at - time.at) == 1]
    hours = [column for column in free if plain_name(column.heading) in ("hour", "hr")]
    varying = [column for column in free if len({*column.values}) > 1]
    days = [c for c in varying if plain_name(c.heading) in ("date", "day") or c.holds(_DATE)]
    dates = [column for column in near if column.holds(_DATE)]
    clocks = [c for c in near + hours if c.holds(_CLOCK)] + [c for c in hours if c.holds(_HOUR)]
    clocks += [column for column in _by_name("time", free) if column.holds(_PACKED_CLOCK)]
    if time.holds(_CLOCK) and dates:
        chosen["date"] = dates[0]
    elif time.holds(_CLOCK) and days and "rate" not in chosen:
        raise InputError(
            f"{time} has no dates, and {days[0]} holds {days[0].values[0]!r}. If those are its "
            f"dates, write them as 2025-03-01 and give --date-column {days[0]}. If not, give "
            "--date-column none."
        )
    elif time.holds(_DATE) and clocks:
        chosen["date"], chosen["time"] = time, clocks[0]


def _either(role: str, one: Column, other: Column) -> InputError:
    return InputError(f"{one} and {other} could each be the {role}. Give --{role}-column.")
