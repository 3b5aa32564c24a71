"""From the attributes of a file's links to bandwidths, latencies, prices and weights.

An attribute's name or a label tells its role and its unit.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from kcn_pyomo.errors import InputError, did_you_mean, some_of, warn
from kcn_pyomo.io.text import units
from kcn_pyomo.io.text.table import plain_name
from kcn_pyomo.io.text.units import CURRENCY, any_number, split_unit
from kcn_pyomo.io.topologies.listing import UNUSED, Listing, finite

_BRACKETS = re.compile(r"[(\[\uff08]")
# A break between words, also in delayMs and bandwidthmbps.
_BREAK = re.compile(r"[\s_()\[\],.-]+|(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z]{2})(?=/(?!s))")
_JOINED_UNIT = re.compile(r"(?<=[a-z][a-hj-z])([kmg]?bps|(?<=y)ms)$", re.IGNORECASE)
_IDLE_WORDS = ("link", "in", "per", "one", "way", "oneway", "prop", "propagation", "avg", "mean")
_LONGEST = 200  # characters of a heading or a label; patterns slow down on more
_OC_1 = 51.84e6  # SONET's OC-n carries n of these, and SDH's STM-n carries 3n
_NAMED = {
    "t1": 1.544e6, "ds1": 1.544e6, "t3": 44.736e6, "ds3": 44.736e6, "e1": 2.048e6, "e3": 34.368e6,
    "fastethernet": 1e8, "fe": 1e8, "gigabitethernet": 1e9, "gige": 1e9, "gbe": 1e9, "ge": 1e9,
}  # fmt: skip
_SPEED = re.compile(
    r"""(?<![\w.,]) (?:(?P<times>\d+) \s*[x*\u00d7]\s*)?
    (?: (?P<amount>\d+(?:\.\d+)?) [\s-]*
        (?: (?P<unit>[kmgt](?:b|bits?|bytes?)(?:ps|/s|/sec) | [kmgt]bits? | bps | (?-i:[MG]b?))
          | (?:gigabit|gig|gb|g) \s*(?:e|ethernet)? )
      | (?P<carrier>oc|sts|stm) [\s-]? (?P<level>\d+) c?
      | (?P<named>(?:t|ds|e)-?[13] | fast\s?ethernet | gigabit\s?ethernet | gige | gbe
          | (?-i:[FG]E)) )
    (?:\s*[x*\u00d7]\s* (?P<times_after>\d+))? (?![\w]|/\d+/)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_ABOUT_SPEED = re.compile(r"(?i)bps|b/s|bit/s|\b(oc|stm)-?\d")
_RANGE = re.compile(r"[<>≤≥]|(?<![\w-])\d[\d.]*\s*(?:-|\u2013|/|to|or)\s*\d|\b(?:up to|than)\b")
_ROUNDING = 0.05  # how far a rounded figure, such as 10G, may be from its carrier, OC-192
Cells = Mapping[int, str]  # an attribute's text, by the link's position
_NO_VALUE = ("", "-", "na", "n/a", "nan", "none", "null", "unknown")
_LABELS = ("linklabel", "linktype", "linknote", "label")


@dataclass(frozen=True, eq=False)
class Role:
    """`names` are the usual ones, the likeliest first. `scale` reads a unit, if it takes one."""

    name: str
    plural: str
    names: tuple[str, ...]
    scale: Callable[[str], float | None] | None = None
    example: str = ""

    def unit_in(self, heading: str) -> str | None:
        """The unit that ends a heading such as `Capacity(kbps)`, `delay_ms` or `price per GB`."""
        if self is BANDWIDTH and plain_name(heading) == "linkspeedraw":
            return "bps"
        *before, last = _words(re.sub(rf"(?i)[\W_]+{CURRENCY}\W*$", "", heading[:_LONGEST])) or [""]
        multiplied = any(re.fullmatch(r"[x*]?\d\d+(?:s|\^\d+)?", word) for word in before[-1:])
        named = before or len(last) > 2  # the b of columns a and b is no bit
        return last if self.scale and self.scale(last) and named and not multiplied else None

    def rank(self, heading: str) -> tuple[int, int] | None:
        """Lower for a likelier heading of this role, and None for one that does not name it."""
        unit = self.unit_in(heading)
        words = _words(_BRACKETS.split(heading)[0])
        kept = [word for word in words if word != unit and word.lower() not in _IDLE_WORDS]
        if self is PRICE:  # per Gb is a price too, though it could be per bit or per byte
            kept = [word for word in kept if not re.fullmatch(f"(?i){CURRENCY}|[kmgt]b", word)]
        name = plain_name("".join(kept))
        if name not in self.names:
            return None
        telling = unit and re.search(rf"(?i)ps$|/s|{CURRENCY}", heading)
        if name in ("", "transit", "egress") and not telling:
            return None  # a unit alone names the role if it fits no other, as Gbps or $/GB do
        if name.endswith("cost") and not (unit if self is PRICE else not _BRACKETS.search(heading)):
            return None  # a cost is a price if it has a unit, and a routing weight if it has none
        return self.names.index(name), len(words) - len(kept)


_SPEEDS = ("speedraw", "bandwidth", "bw", "speed", "capacity", "datarate", "bitrate", "")
_PRICES = tuple(kind + word for word in ("price", "cost", "") for kind in ("", "transit", "egress"))
_WEIGHTS = ("weight", "metric", "ospf", "igp", "igpmetric", "igpweight", "ospfmetric", "ospfweight",
            "isismetric", "ospfcost", "igpcost", "routingcost", "cost")  # fmt: skip
BANDWIDTH = Role("bandwidth", "bandwidths", _SPEEDS, units.rate_unit, "Mbps")
SERVICE_RATE = Role("service-rate", "service rates", ("servicerate",))
LATENCY = Role("latency", "latencies", ("latency", "delay"), units.time_unit, "ms")
PRICE = Role("price", "prices", _PRICES, units.price_unit, "GB")
WEIGHT = Role("weight", "weights", _WEIGHTS)
ROLES = (BANDWIDTH, SERVICE_RATE, LATENCY, PRICE, WEIGHT)


def names_a_role(heading: str) -> bool:
    return any(role.rank(heading) for role in ROLES)


def _words(heading: str) -> list[str]:
    spaced = _JOINED_UNIT.sub(r" \1", unicodedata.normalize("NFKC", heading[:_LONGEST]).strip())
    return [word for word in _BREAK.split(spaced) if word]


def speed_in(label: str) -> float | None:
    """Bits per second, if a label such as `2xSTM-16` names one speed, and no range or choice."""
    if len(label) > _LONGEST or _RANGE.search(label):
        return None
    matches = sorted(_SPEED.finditer(label), key=lambda match: not match["amount"])
    speeds = [_speed(match) for match in matches]
    added = len(speeds) > 1 and "+" in label
    agreed = all(math.isclose(speed, speeds[0], rel_tol=_ROUNDING) for speed in speeds)
    return (speeds[0] or None) if speeds and agreed and not added else None


def _speed(match: re.Match[str]) -> float:
    if match["amount"]:
        one = float(match["amount"]) * (units.rate_unit(match["unit"] or "G") or 0)
    elif match["carrier"]:
        one = int(match["level"]) * _OC_1 * (3 if match["carrier"].lower() == "stm" else 1)
    else:
        one = _NAMED[re.sub(r"[\s-]", "", match["named"].lower())]
    return one * int(match["times"] or 1) * int(match["times_after"] or 1)


@dataclass
class Figures:
    """The values of one role by the link's position in the listing: bit/s, seconds, money a byte.

    `origins` says where they came from. `bare` is an attribute with numbers of no known unit.
    """

    values: dict[int, float] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    bare: str | None = None
    from_labels: set[int] = field(default_factory=set)


def read_figures(
    listing: Listing, columns: Mapping[str, str | int], given_units: Mapping[str, str]
) -> tuple[dict[Role, Figures], list[str]]:
    """The figures of each role, and the attributes that gave none.

    `columns` and `given_units` are the user's choices, by the role's name.
    """
    texts: dict[str, dict[int, str]] = {}
    for at, link in enumerate(listing.links):
        for key, value in link.attributes.items():
            if (text := str(value).strip()).lower() not in _NO_VALUE:
                texts.setdefault(key, {})[at] = text
    chosen = _chosen(listing, columns, list(dict.fromkeys([*listing.headings, *texts])))
    used = {key for keys in chosen.values() for key in keys}
    free = {key: cells for key, cells in texts.items() if key not in used}
    found = {role: Figures() for role in ROLES}
    for role, figures in found.items():
        for key in chosen[role] if role in chosen else _usual(role, listing, free):
            unit_key = _unit_key(key, texts) if role.scale else None
            own_units = texts[unit_key] if unit_key else {}
            cells = {
                at: f"{text} {own_units[at]}" if at in own_units and _is_bare(text) else text
                for at, text in texts.get(key, {}).items()
                if at not in figures.values
            }
            _read(figures, role, key, cells, listing, given_units.get(role.name))
            used |= {key, unit_key or key}
    if BANDWIDTH not in chosen:
        _read_labels(found[BANDWIDTH], free, listing)
        used.update(found[BANDWIDTH].origins)
    return found, [key for key in texts if key not in used]


def _chosen(
    listing: Listing, columns: Mapping[str, str | int], present: list[str]
) -> dict[Role, list[str]]:
    """The attributes of the roles that the user, or else the format, has settled."""
    chosen = {}
    for role in ROLES:
        name = str(columns.get(role.name, listing.columns.get(role.name, "")))
        if name.isdecimal() and not listing.headings and name not in present:
            warn(f"--{role.name}-column {name} was passed over: these links have named attributes.")
        elif name:
            chosen[role] = _named(role, name, listing, present)
    return chosen


def _named(role: Role, name: str, listing: Listing, present: list[str]) -> list[str]:
    if name.isdecimal() and len(name) < 9 and 0 < int(name) <= len(listing.headings):
        return [listing.headings[int(name) - 1]]
    keys = [name] if name in present else [k for k in present if plain_name(k) == plain_name(name)]
    if not keys and name.lower() != UNUSED and name != listing.columns.get(role.name):
        raise InputError(
            f"no link has the {'column or ' * bool(listing.headings)}attribute {name!r}."
            f"{did_you_mean(name, present)} "
            f"Give --{role.name}-column one of: {some_of([*sorted(present), UNUSED], 30)}."
        )
    return keys[:1] if listing.table else keys


def _usual(role: Role, listing: Listing, texts: Mapping[str, Cells]) -> list[str]:
    """The attributes whose names say that they have this role, the likeliest first."""
    ranked = sorted(
        (rank, key)
        for key, cells in texts.items()
        if (rank := role.rank(key)) and _could_hold(role, key, cells.values())
    )
    if listing.table and len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        first, second = sorted(listing.headings.index(key) + 1 for _, key in ranked[:2])
        raise InputError(
            f"columns {first} and {second} could each be the {role.name}. "
            f"Choose one with --{role.name}-column {first}."
        )
    if not ranked:
        return [key for key in listing.unnamed if _units_tell(role, texts.get(key, {}))][:1]
    # A graph's links need not all use one attribute, as a table's use one column.
    keys = [key for _, key in ranked]
    return keys[:1] if listing.table else [k for k in keys if k == keys[0] or k.lower() != "cost"]


def _could_hold(role: Role, key: str, texts: Collection[str]) -> bool:
    """A cost such as $5 is no routing weight, and a delay such as "low" is no latency."""
    if role is WEIGHT:
        return "cost" not in key.lower() or all(map(_is_bare, texts))
    return role not in (LATENCY, PRICE) or any(re.search(r"\d", text) for text in texts)


def _units_tell(role: Role, cells: Cells) -> bool:
    """Whether a column starts with a value such as 10Gbps or 5ms, which can only have this role."""
    amount, unit = _amount_and_unit(role, first := next(iter(cells.values()), ""))
    telling = {BANDWIDTH: "ps|/s", PRICE: "/|per"}.get(role, "")
    return bool(role.scale and role.scale(unit) and _is_bare(amount) and re.search(telling, first))


def _unit_key(key: str, texts: Mapping[str, object]) -> str | None:
    """The attribute that holds the unit of another, as the Zoo's `LinkSpeedUnits` does."""
    names = (key + gap + word for gap in ("", "_", " ") for word in ("unit", "Unit"))
    return next((name + s for name in names for s in ("", "s") if name + s in texts), None)


def _read(
    figures: Figures, role: Role, key: str, cells: Cells, listing: Listing, given_unit: str | None
) -> None:
    """A unit is taken from the value, else the heading, else the option, else the format."""
    usual_unit = role.unit_in(key) or given_unit or listing.units.get(key, "")
    parts = {at: _amount_and_unit(role, text) for at, text in cells.items()}
    strange, taken, table = {}, set(), listing.table
    lines = {at: listing.links[at].line or 0 for at in cells}
    decimal = table.decimal_mark((lines[at], parts[at][0]) for at in cells) if table else "."
    for at, (text, own_unit) in parts.items():
        amount = table.amount(lines[at], text, role.name, decimal) if table else finite(text)
        scale = role.scale(own_unit or usual_unit) if role.scale else 1.0
        wrong = (own_unit and not scale) or ((amount or 0) < 0 and role is not WEIGHT)
        if amount is None or wrong or not math.isfinite(amount * (scale or 1)):
            strange[at] = cells[at]
        elif amount or role is not BANDWIDTH:
            figures.values[at] = amount * (scale or 1)
            figures.bare = figures.bare or (key if amount and not scale else None)
            taken.add(None if own_unit else usual_unit if scale and role.scale else "")
    if taken:
        unit = next(filter(None, taken), None)
        how = f", {'per' if role is PRICE else 'in'} {unit}" if unit else ""
        figures.origins[key] = repr(key) + (how or ", each with its unit" * (None in taken))
    if strange:
        _report(role, key, strange, listing)


def _amount_and_unit(role: Role, text: str) -> tuple[str, str]:
    if role.scale is None:
        return text, ""
    if role is PRICE:
        text = re.sub(CURRENCY, "", text, flags=re.IGNORECASE).replace("per ", "/")
    amount, unit = split_unit(re.sub(r"/ +", "/", text))
    understood = _is_bare(amount) and (not unit or role.scale(unit))
    if role is BANDWIDTH and not understood and (speed := speed_in(text)):
        return f"{speed:.0f}", "bps"
    return (amount, unit) if amount else (text, "")


def _is_bare(text: str) -> bool:
    return any_number(text) is not None


def _report(role: Role, key: str, strange: Cells, listing: Listing) -> None:
    """Stop at a value on a known line. A graph's attributes are often free text, so go on."""
    at, text = next(iter(strange.items()))
    if (line := listing.links[at].line) is None:
        examples = some_of([repr(text[:40]) for text in dict.fromkeys(strange.values())], 3)
        warn(f"{key!r} gives no {role.name} for {len(strange):,} link(s), where it is {examples}.")
        return
    amount, unit = _amount_and_unit(role, text)
    if unit and role.scale and not role.scale(unit) and _is_bare(amount):
        problem = f"unknown unit {unit!r}. Use one such as {role.example}"
    else:
        problem = f"the {role.name} {text!r} must be a number, 0 or more. Correct it"
    raise InputError(f"line {line}: {problem}, or give --{role.name}-column {UNUSED}.")


def _read_labels(figures: Figures, texts: Mapping[str, Cells], listing: Listing) -> None:
    """Give links that have no bandwidth the speed that their label names."""
    keys = [key for name in _LABELS for key in texts if plain_name(key) == name]
    for key in keys:
        for at, text in texts[key].items():
            # A plain label may be the link's name, such as E1.
            telling = plain_name(key) != "label" or re.search(r"(?i)bps|/s|bit|oc-|stm-", text)
            if at not in figures.values and telling and (speed := speed_in(text)):
                figures.values[at] = speed
                figures.from_labels.add(at)
                figures.origins[key] = f"the speeds named in {key!r}"
    for key in keys:
        left = {at: text for at, text in texts[key].items() if at not in figures.values}
        doubtful = {at: text for at, text in left.items() if _ABOUT_SPEED.search(text)}
        if doubtful and listing.links[next(iter(doubtful))].line is None:
            _report(BANDWIDTH, key, doubtful, listing)
