"""`FileOptions`: what users may say about a file, in place of what a reader would work out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from kcn_pyomo.errors import InputError, check_choice

NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
NO_COLUMN = "none"


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What a reader works out by itself unless it is told.

    `columns` maps a role, such as "item", to a header, to a column's number, counting from 1, or
    to "none". The last six are for demand. `methods` and `statuses` say which requests count, as
    "GET,HEAD", "2xx,304" or "all". `query` and `hosts` say whether those parts of a URL belong to
    an item's name, and `totals` whether rows named like totals are items. `log_format` is
    nginx's `log_format` or Apache's `LogFormat` string.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    methods: str | None = None
    statuses: str | None = None
    query: Literal["keep", "drop"] | None = None
    hosts: Literal["keep", "drop"] | None = None
    totals: Literal["keep", "drop"] | None = None
    log_format: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal mark", self.decimal or ".", (".", ","))
        mark = self.delimiter
        if mark not in (None, *NAMED_DELIMITERS) and not re.fullmatch(r'[^"\n\r]', mark or ""):
            raise InputError(f"The delimiter is one character, tab or space; got {mark!r}.")
        for name in ("query", "hosts", "totals"):
            check_choice(f"choice of --{name}", getattr(self, name) or "keep", ("keep", "drop"))
        lists = ("methods", r"[\w-]+", "GET,HEAD"), ("statuses", "[0-9][0-9x]{2}", "2xx,304")
        for name, word, example in lists:
            given, pattern = getattr(self, name), rf"(?i)all|{word}(, ?{word})*"
            if given is not None and not (isinstance(given, str) and re.fullmatch(pattern, given)):
                raise InputError(f"--{name} takes a list such as {example}, or all; got {given!r}.")


def flags_of(options: FileOptions | None, **others: Any) -> dict[str, Any]:
    """Those that are set, named as their flags are: the column of items is `item_column`."""
    own = dict(vars(options or FileOptions()))
    own |= {f"{role}_column": name for role, name in own.pop("columns").items()}
    return {key: value for key, value in (own | others).items() if value is not None}


def options_of(flags: Mapping[str, Any]) -> FileOptions:
    named = {key: name for key, name in flags.items() if key.endswith("_column") and name != ""}
    columns = {key.removesuffix("_column"): name for key, name in named.items()}
    own = {key: flags[key] for key in vars(FileOptions()) if key in flags}
    return FileOptions(columns=columns, **own)
