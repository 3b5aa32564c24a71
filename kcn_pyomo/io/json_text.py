"""JSON text, in which no key is repeated and nothing nests too deep."""

import json
import math
from collections import Counter
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
import numpy as np

from kcn_pyomo.errors import InputError, located
from kcn_pyomo.io.text.source import MOST_NESTING, too_deep, utf8

Schema = TypeVar("Schema")

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"{}[]'))


def parse_json(source: object, text: str) -> Any:
    """The careful parser, which says what is wrong and where."""
    try:
        with located(source):
            content = json.loads(text, object_pairs_hook=_without_repeats, parse_float=_finite)
            depth = _depth(utf8(json.dumps(content, ensure_ascii=False)))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: not valid JSON "
            f"({error.msg}). Mend the syntax there."
        ) from None
    except RecursionError:
        raise too_deep(source) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{source} has a number with thousands of digits. Shorten it.") from None
    if depth > MOST_NESTING:
        raise too_deep(source)
    return content


def parse_quickly(data: bytes, schema: type[Schema]) -> Schema | None:
    """None if anything is amiss, which `parse_json` or the schema then explains."""
    if _depth(data) <= MOST_NESTING:
        with suppress(msgspec.DecodeError, RecursionError, UnicodeError):
            content = msgspec.json.decode(data, type=schema)
            # msgspec keeps only the last of a repeated key. Every key has a colon, so one that was
            # lost shows as a colon too few when the content is written again.
            if _colons(msgspec.json.encode(content)) == _colons(data):
                return content
    return None


def encoded(value: object) -> bytes:
    try:
        return _ENCODER.encode(value)
    except UnicodeEncodeError as error:
        return utf8(error.object)  # which raises the error that explains it
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot write a label or meta as JSON: {error}.") from None
    except RecursionError:
        raise too_deep("meta") from None


def check_depth(data: bytes, within: int = 0) -> bytes:
    """Refuse to write what could not be read, once it stands `within` so many levels."""
    if within + _depth(data) > MOST_NESTING:
        raise too_deep("meta")
    return data


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise InputError(
        f"Cannot write {value!r} as JSON. Keep meta to text, numbers, lists and dicts."
    )


_ENCODER = msgspec.json.Encoder(enc_hook=_plain)


def _colons(data: bytes) -> int:
    """All of them: those in strings too, however they are spelled."""
    plain = data.replace(rb"\\", b"") if b"\\" in data else data
    escaped = plain.count(rb"\u003a") + plain.count(rb"\u003A") if b"\\" in plain else 0
    return plain.count(b":") + escaped


def _depth(data: bytes) -> int:
    if b"\\" in data:
        data = data.replace(rb"\\", b"").replace(rb"\"", b"")
    marks = np.frombuffer(data.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quote = marks == ord('"')
    brackets = marks[~(quote | np.logical_xor.accumulate(quote))]
    opens = (brackets == ord("{")) | (brackets == ord("["))
    steps = np.where(opens, np.int8(1), np.int8(-1))
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0))


def _finite(text: str) -> float:
    if math.isinf(value := float(text)):
        raise InputError(f"the number {text[:40]} is too large. Keep it under 1e308.")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {key!r} appears twice in one object. Merge the two.")
    return content
