"""Packed files: gzip, zstd, xz, bzip2 and zip, told apart by their first bytes."""

import bz2
import gzip
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from kcn_pyomo.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PACKED_SUFFIX = re.compile(r"\.(gz|zst|zstd|xz|bz2|zip)$", re.IGNORECASE)

_MARKS = {
    "gzip": rb"\x1f\x8b\x08",
    "zstd": rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18\x04\0\0\0",  # the second is pzstd's
    "xz": rb"\xfd7zXZ\0",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "tar": rb"(?s).{257}ustar[\0 ][0 ][0\0]",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
    "lz4": rb"\x04\x22\x4d\x18",
    "compress (.Z)": rb"\x1f\x9d\x90",
}
_OPENERS = {"gzip": gzip.open, "zstd": zstd.open, "xz": lzma.open, "bzip2": bz2.open}
_STREAM_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)
_DAMAGE = (*_STREAM_DAMAGE, zipfile.BadZipFile, ValueError, NotImplementedError)
_ZIPPED_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|xl/.*\.xml|mimetype|.*\.npy")


def zip_members(stream: IO[bytes], name: object) -> list[zipfile.ZipInfo]:
    """The files in a zip archive. A document that is a zip, such as a workbook, has none."""
    stream.seek(0)
    if stream.read(4) != b"PK\x03\x04":
        return []
    try:
        members = zipfile.ZipFile(stream).infolist()
    except _DAMAGE as error:
        raise damaged(name, "zip or .xlsx", error) from None
    if any(_ZIPPED_DOCUMENT.fullmatch(member.filename) for member in members):
        return []
    # macOS adds files of its own to the archives that it makes.
    return [m for m in members if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/)", m.filename)]


@contextmanager
def unpacked(
    stream: IO[bytes], name: object, member: zipfile.ZipInfo | None
) -> Iterator[IO[bytes]]:
    """The content of the stream or of its `member`. Damage that reading meets is explained."""
    # zipfile unpacks the other methods with no bound on memory.
    if member and (member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED)):
        raise InputError(f"{name} is encrypted, or zipped in an unusual way. Unpack it first.")
    packing = "zip" if member else ""
    try:
        stream = zipfile.ZipFile(stream).open(member) if member else stream  # noqa: SIM115
        if (inner := _packing_of(stream)) in _OPENERS:
            packing, stream = inner, cast(Any, _OPENERS[inner])(stream)
            inner = _packing_of(stream)
        if inner:
            raise InputError(f"{name} is packed with {inner}. Unpack it first.")
        yield stream
    except _DAMAGE as error:
        if isinstance(error, InputError) or not packing:
            raise
        raise damaged(name, packing, error) from None


def _packing_of(stream: IO[bytes]) -> str:
    start = stream.read(512)
    stream.seek(0)
    return next((packing for packing, mark in _MARKS.items() if re.match(mark, start)), "")


def damaged(name: object, packing: str, error: object) -> InputError:
    return InputError(f"{name} is a damaged {packing} file ({error}). Copy it again.")
