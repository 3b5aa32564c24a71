"""JSON documents: checked against a schema, and refused with the place and the fix."""

import gc
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, ClassVar, TypeVar, cast

import msgspec
from msgspec import UNSET, UnsetType

from kcn_pyomo.errors import InputError, did_you_mean
from kcn_pyomo.io.json_text import parse_json, parse_quickly
from kcn_pyomo.io.text.source import MOST_BYTES, Source, utf8

Id = str | int
Count = int | float  # data frames write 2 as 2.0

_PLAIN_START = re.compile(rb'{\s*"')
_TYPE_WORDS = {
    "int | str": "text or a whole number",
    "int | float": "a number",
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "array": "a list",
    "object": "an object",
    "bool": "true or false",
}


class Record(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A JSON object with known keys. One that is left out is UNSET, so that keys can be counted."""

    def given(self) -> dict[str, Any]:
        return {k: value for k, value in msgspec.structs.asdict(self).items() if value is not UNSET}


class Document(Record):
    format: str
    version: int
    kind: ClassVar[str]  # what its `format` must be
    newest: ClassVar[int] = 2

    def additions(self) -> Iterator[tuple[str, int]]:
        """What it has and version 1 lacks, each with the version that brought it, newest first."""
        yield from ()


Schema = TypeVar("Schema", bound=Document)
Value = TypeVar("Value")


def read_document(source: Source, schema: type[Schema]) -> Schema:
    with source.binary() as stream:
        data = stream.read()
    # Settling the encoding takes two more passes, which plain ASCII is spared.
    if not _PLAIN_START.match(data) or not data.isascii() or data.endswith(b"\x1a"):
        data = source.text().encode()
    return document_in(source, data, schema)


def document_in(place: object, data: bytes, schema: type[Schema], *also: tuple[str, int]) -> Schema:
    """`data` is JSON in UTF-8. `also` are additions that the document itself does not show."""
    document = parse_quickly(data, schema)
    if not (document and document.format == schema.kind and 1 <= document.version <= schema.newest):
        document = _checked(place, parse_json(place, data.decode()), schema)
    for what, version in (*islice(document.additions(), 1), *also):
        if version > document.version:
            raise InputError(
                f"{place}: {what} needs format version {version}, and the file has "
                f'{document.version}. Write "version": {version}.'
            )
    return document


def _checked(source: object, content: Any, schema: type[Schema]) -> Schema:
    found = content.get("format") if isinstance(content, dict) else None
    if found != (kind := schema.kind):
        what = f"its format is {found!r}" if found else "it names no format"
        raise InputError(
            f'{source} is not a {kind} file: {what}. Such a file starts {{"format": "{kind}", '
            f'"version": 1, ...}}. To build an instance from a topology, use kcn import.'
        )
    version = content.get("version")
    if isinstance(version, int) and version > schema.newest:
        raise InputError(
            f"{source} has format version {version}, and this release reads up to version "
            f"{schema.newest}. Upgrade kcn_pyomo."
        )
    if version not in range(1, schema.newest + 1):
        raise InputError(f'{source}: the version is {version!r}. Write "version": 1 or 2.')
    try:
        return msgspec.convert({**content, "version": int(version)}, schema)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explained(str(error), schema)}") from None


@contextmanager
def collector_paused() -> Iterator[None]:
    """Millions of new records form no cycles, and searching them for some would take longest."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def texts(labels: Iterable[Hashable], kind: str) -> dict[Hashable, str]:
    """The id under which each label is written."""
    ids = {label: str(label) for label in labels}
    utf8(" ".join(ids.values()))
    if len(set(ids.values())) < len(ids):
        shared = Counter(ids.values()).most_common(1)[0][0]
        raise InputError(f"Two {kind}s would both be written as {shared!r}. Rename one of them.")
    return ids


def whole(count: Count) -> int:
    """Anything that is not whole is left for the instance to refuse."""
    return int(count) if count % 1 == 0 else cast(int, count)


def unless(value: Value, default: object = None) -> Value | UnsetType:
    """The value, to be left out of the file if it is the default."""
    is_default = value is None if default is None else value == default
    return UNSET if is_default else value


def _explained(message: str, schema: type[Document]) -> str:
    problem, _, path = message.partition(" - at `$")
    path = path.rstrip("`").lstrip(".")
    place = path or "the top level"
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        info: Any = msgspec.inspect.type_info(schema)
        if path:
            info = next(own for own in info.fields if own.name == path.partition("[")[0]).type
            info = getattr(info, "types", [info])[0].item_type  # the list may be optional
        keys = [field.encode_name for field in info.fields]
        return f"{place} has the {unknown_name('key', unknown[1], keys)}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"{place} lacks the key {missing[1]!r}. Add it."
    if wrong := re.fullmatch(r"Expected `(.*?)(?: \| null)?`, got `(.*)`", problem):
        wanted, found = (_TYPE_WORDS.get(name, name) for name in wrong.groups())
        return f"{place} must be {wanted}, but it is {found}. Change it."
    return f"{place}: {problem}. Change it."


def unknown_name(kind: str, name: str, known: list[str]) -> str:
    advice = f"The {kind}s are {', '.join(known)}; free-form data goes under meta."
    return f"unknown {kind} {name!r}.{did_you_mean(name, known)} {advice}"


def check_readable(path: object, size: int, fix: str) -> None:
    if size > MOST_BYTES:
        limit = f"{MOST_BYTES >> 20:,} MiB, the most that can be read"
        raise InputError(f"Cannot write {path}: it would hold over {limit}. {fix}")
