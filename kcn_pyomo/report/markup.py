"""Pieces of the page. Users' text is escaped here, and nowhere else need it be."""

import base64
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

from kcn_pyomo.report.figures import new_figure, rendered

_ITEMS_IN_VIEW = 60  # characters
_MOST_ITEMS = 300  # in one cell, so that a plan of millions makes a page that opens
_ROWS_IN_VIEW = 15  # in the height that report.css gives a table
_TEXT_COLUMNS = {"answered by", "contents", "fetch", "evict"}


class Html(str):
    """Markup, which is not escaped again."""


def tag(name: str, *content: str, kind: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{inner}</{name}>")


def page(title: str, sections: Iterable[Html | None]) -> str:
    body = "\n".join(filter(None, sections))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
{tag("title", title)}
<style>{resources.files(__package__).joinpath("report.css").read_text("utf-8")}</style>
</head><body>
{tag("h1", title)}
{body}
</body></html>
"""


def section(title: str, note: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), tag("p", note, kind="note") if note else "", *content)


def picture(caption: str, size: tuple[float, float], draw: Callable[[Any], None]) -> Html:
    canvas = new_figure(*size)
    draw(canvas.subplots())
    data = base64.b64encode(rendered(canvas, "svg")).decode()
    image = Html(f'<img alt="{escape(caption)}" src="data:image/svg+xml;base64,{data}">')
    return tag("figure", tag("figcaption", caption), image)


def table(rows: Sequence[Mapping[str, str]], if_none: str = "") -> Html:
    """The first column names the row, and most others are figures."""
    if not rows:
        return tag("p", if_none)
    kinds = ["number" if at and c not in _TEXT_COLUMNS else "" for at, c in enumerate(rows[0])]

    def line(cell: str, texts: Iterable[str]) -> Html:
        return tag("tr", *(tag(cell, text, kind=k) for text, k in zip(texts, kinds, strict=True)))

    header = line("th", (column[0].upper() + column[1:] for column in rows[0]))
    body = (line("td", row.values()) for row in rows)
    box = tag("div", tag("table", header, *body), kind="scroll")
    if len(rows) <= _ROWS_IN_VIEW:
        return box
    return tag("div", box, tag("p", f"{len(rows):,} rows: scroll for the rest.", kind="note more"))


def listing(items: Sequence[Hashable], summary: str) -> str:
    """The items if they are few. Else the summary, which opens to show them."""
    names = ", ".join(map(str, items[:_MOST_ITEMS]))
    if len(names) <= _ITEMS_IN_VIEW:
        return names
    rest = f" and {len(items) - _MOST_ITEMS:,} more" if len(items) > _MOST_ITEMS else ""
    return tag("details", tag("summary", summary), names + rest)
