"""The `.npz` form of our files: flat arrays of numbers, and a JSON document for all the rest."""

import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeVar, cast

import numpy as np
from numpy.lib import format as npy

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.atomic import replacing
from kcn_pyomo.io.documents import Document, Schema, check_readable, document_in, unknown_name
from kcn_pyomo.io.json_text import check_depth, encoded
from kcn_pyomo.io.text.source import FilePath, Source, damaged, unpacked

Arrays = Mapping[str, np.ndarray]
Entry = TypeVar("Entry")

_DOCUMENT = "document"
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


def is_named_npz(path: FilePath) -> bool:
    return Path(path).suffix.lower() == ".npz"


def holds_arrays(source: Source) -> bool:
    """Told by content: a pipe has no name, and earlier releases wrote JSON under any."""
    is_zip = source.head.startswith(b"PK")
    return is_zip and (source.suffix == ".npz" or b".npy" in source.head[:100])


def write_arrays(path: FilePath, document: Document, arrays: Arrays) -> None:
    document.version = max(document.version, 2)
    text = np.frombuffer(check_depth(encoded(document)), dtype=np.uint8)
    check_readable(path, len(text) + 8 * sum(map(len, arrays.values())), "Use fewer requests.")
    small = (k for k, x in arrays.items() if x.dtype.kind == "i" and x.max(initial=0) < 2**31)
    narrow = {**arrays, **{name: arrays[name].astype(np.int32) for name in small}}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **cast(Any, {_DOCUMENT: text} | narrow))


def read_arrays(
    source: Source, schema: type[Schema], *tables: Sequence[str], optional: Sequence[str] = ()
) -> tuple[Schema, Arrays]:
    """Each of `tables` names the arrays that are its columns."""
    arrays = _unpack(source)
    text = arrays.pop(_DOCUMENT, None)
    if text is None or text.dtype != np.uint8:
        raise InputError(
            f"{source} is not a {schema.kind} file: it has no array of bytes called {_DOCUMENT!r}. "
            "Make one with write_instance (see Instance.from_arrays) or write_solution."
        )
    try:
        document = document_in(source, text.tobytes(), schema, ("a file of arrays", 2))
    except UnicodeError:
        raise InputError(f"{source}: the {_DOCUMENT} is not in UTF-8. Write it again.") from None
    known = [name for table in tables for name in table]
    for name in (name for name in arrays if name not in known):
        raise InputError(f"{source} has the {unknown_name('array', name, known)}")
    for name in (name for name in known if name not in (*arrays, *optional)):
        raise InputError(f"{source} lacks the array {name!r}. Add it.")
    for table in tables:
        lengths = {name: len(arrays[name]) for name in table if name in arrays}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            rule = "the arrays must have as many entries each"
            raise InputError(f"{source}: {rule}, but {found}. Mend them.")
    return document, arrays


def looked_up(
    arrays: Arrays, name: str, entries: Sequence[Entry], *, optional: bool = False
) -> list[Entry]:
    """The entries at the positions in an array. If `optional`, -1 stands for none."""
    positions, least = arrays[name], -1 if optional else 0
    wrong = (positions < least) | (positions >= len(entries)) | (positions.dtype.kind == "f")
    for at in np.flatnonzero(wrong)[:1]:
        raise InputError(
            f"{name}[{at}] is {positions[at]}, which is no position in the document's list of "
            f"{len(entries):,}. Use an integer from {least} to {len(entries) - 1}."
        )
    return list(map(entries.__getitem__, positions[positions >= 0].tolist()))


def _unpack(source: Source) -> dict[str, np.ndarray]:
    with source.binary() as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise damaged(source, ".npz", error) from None
        source.check_size(sum(member.file_size for member in members))
        # On NumPy 2.0 and 2.1, release 0.2.0 stored this keyword of `savez` as an array.
        members = [member for member in members if member.filename != "allow_pickle.npy"]
        names = [member.filename.removesuffix(".npy") for member in members]
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"{source}: the array {name!r} appears twice. Merge the two.")
        arrays, in_memory = {}, 0
        for name, member in zip(names, members, strict=True):
            with unpacked(stream, source, member) as content:
                arrays[name] = _array(content, member.file_size, f"{source}: the array {name!r}")
            # Numbers will take 8 bytes each, however narrowly they were stored.
            in_memory += len(arrays[name]) * (1 if name == _DOCUMENT else 8)
            source.check_size(in_memory)
        return arrays


def _array(stream: IO[bytes], size: int, place: str) -> np.ndarray:
    """Not `np.load`, which sets aside whatever memory a header asks for."""
    try:
        shape, _, dtype = _HEADERS[npy.read_magic(stream)](stream)
    except (KeyError, ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{place} is not in NumPy's format. Write the file again.") from None
    if dtype.kind not in "iuf" or len(shape) != 1:
        raise InputError(
            f"{place} must be flat and hold numbers, but it holds {dtype} in the shape {shape}. "
            "Nothing pickled is read: text and meta go in the document."
        )
    data = stream.read(size)
    if len(data) != shape[0] * dtype.itemsize:
        raise InputError(f"{place} does not hold the {shape[0]:,} numbers it should. Copy it anew.")
    return np.frombuffer(data, dtype)
