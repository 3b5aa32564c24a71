"""What a link's attribute can be for, and how its name or a label tells that and its unit."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from kcn_pyomo.io.text.table import plain_name
from kcn_pyomo.io.text.units import CURRENCY, price_unit, rate_unit, time_unit

_BRACKETS = re.compile(r"[(\[\uff08]")
# A break between words, also in delayMs and bandwidthmbps.
_BREAK = re.compile(r"[\s_()\[\],.-]+|(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z]{2})(?=/(?!s))")
_JOINED_UNIT = re.compile(r"(?<=[a-z][a-hj-z])([kmg]?bps|(?<=y)ms)$", re.IGNORECASE)
_IDLE_WORDS = ("link", "in", "per", "one", "way", "oneway", "prop", "propagation", "avg", "mean")
_LONGEST_HEADING = 200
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
_RANGE = re.compile(r"[<>≤≥]|(?<![\w-])\d[\d.]*\s*(?:-|\u2013|/|to|or)\s*\d|\b(?:up to|than)\b")
_ROUNDING = 0.05  # how far a rounded figure, such as 10G, may be from its carrier, OC-192
_LONGEST_LABEL = 200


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
        *before, last = _words(
            re.sub(rf"(?i)[\W_]+{CURRENCY}\W*$", "", heading[:_LONGEST_HEADING])
        ) or [""]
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
        if name in ("", "transit", "egress") and not (
            unit and re.search(rf"ps$|/s|{CURRENCY}", heading, re.IGNORECASE)
        ):
            return None  # a unit alone names the role if it fits no other, as Gbps or $/GB do
        if name.endswith("cost") and not (unit if self is PRICE else not _BRACKETS.search(heading)):
            return None  # a cost is a price if it has a unit, and a routing weight if it has none
        return self.names.index(name), len(words) - len(kept)


BANDWIDTH = Role(
    "bandwidth",
    "bandwidths",
    ("speedraw", "bandwidth", "bw", "speed", "capacity", "datarate", "bitrate", ""),
    rate_unit,
    "Mbps",
)
SERVICE_RATE = Role("service-rate", "service rates", ("servicerate",))
LATENCY = Role("latency", "latencies", ("latency", "delay"), time_unit, "ms")
PRICE = Role(
    "price",
    "prices",
    tuple(kind + word for word in ("price", "cost", "") for kind in ("", "transit", "egress")),
    price_unit,
    "GB",
)
WEIGHT = Role(
    "weight",
    "weights",
    ("weight", "metric", "ospf", "igp", "igpmetric", "igpweight", "ospfmetric", "ospfweight",
     "isismetric", "ospfcost", "igpcost", "routingcost", "cost"),
)  # fmt: skip
ROLES = (BANDWIDTH, SERVICE_RATE, LATENCY, PRICE, WEIGHT)


def names_a_role(heading: str) -> bool:
    return any(role.rank(heading) for role in ROLES)


def _words(heading: str) -> list[str]:
    spaced = _JOINED_UNIT.sub(
        r" \1", unicodedata.normalize("NFKC", heading[:_LONGEST_HEADING]).strip()
    )
    return [word for word in _BREAK.split(spaced) if word]


def speed_in(label: str) -> float | None:
    """Bits per second, if a label such as `2xSTM-16` names one speed, and no range or choice."""
    if len(label) > _LONGEST_LABEL or _RANGE.search(label):
        return None
    matches = sorted(_SPEED.finditer(label), key=lambda match: not match["amount"])
    speeds = [_speed(match) for match in matches]
    added = len(speeds) > 1 and "+" in label
    if (
        not speeds
        or added
        or any(not math.isclose(s, speeds[0], rel_tol=_ROUNDING) for s in speeds)
    ):
        return None
    return speeds[0] or None


def _speed(match: re.Match[str]) -> float:
    if match["amount"]:
        one = float(match["amount"]) * (rate_unit(match["unit"] or "G") or 0)
    elif match["carrier"]:
        one = int(match["level"]) * _OC_1 * (3 if match["carrier"].lower() == "stm" else 1)
    else:
        one = _NAMED[re.sub(r"[\s-]", "", match["named"].lower())]
    return one * int(match["times"] or 1) * int(match["times_after"] or 1)
