"""Packed files: gzip, zstd, xz, bzip2 and zip, told apart by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, cast

from kcn_pyomo.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PACKED_SUFFIX = re.compile(r"\.(gz|zst|zstd|xz|bz2|zip)$", re.IGNORECASE)

_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18\x04\0\0\0", zstd.open),  # the second is pzstd's
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
}
_OTHER_PACKINGS = {
    "tar": rb"(?s).{257}ustar[\0 ][0 ][0\0]",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
    "lz4": rb"\x04\x22\x4d\x18",
    "compress (.Z)": rb"\x1f\x9d\x90",
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile)
_ZIP_DAMAGE = (*_DAMAGE, ValueError, NotImplementedError)
_ZIPPED_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|xl/.*\.xml|mimetype|.*\.npy")


def zip_members(stream: IO[bytes], name: object) -> list[zipfile.ZipInfo]:
    """The files in a zip archive. A document that is a zip, such as a workbook, has none."""
    if not _start(stream).startswith(b"PK\x03\x04"):
        return []
    try:
        members = zipfile.ZipFile(stream).infolist()
    except _ZIP_DAMAGE as error:
        raise damaged(name, "zip or .xlsx", error) from None
    if any(_ZIPPED_DOCUMENT.fullmatch(member.filename) for member in members):
        return []
    # macOS adds files of its own to the archives that it makes.
    return [m for m in members if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/)", m.filename)]


@contextmanager
def unpacked(
    stream: IO[bytes], name: object, member: zipfile.ZipInfo | None, check: Callable[[int], None]
) -> Iterator[IO[bytes]]:
    """The content of the stream or of its `member`. `check` sees its size as it grows."""
    with ExitStack() as stack:
        if member is not None:
            stream = _guarded(stack.enter_context(_open(stream, name, member)), name, "zip", check)
        start = _start(stream)
        for packing, (mark, opener) in _PACKINGS.items():
            if re.match(mark, start):
                stream = _guarded(stack.enter_context(opener(stream)), name, packing, check)
                start = _start(stream)
                break
        marks = {packing: mark for packing, (mark, _) in _PACKINGS.items()} | _OTHER_PACKINGS
        for packing, mark in marks.items():
            if re.match(mark, start):
                raise InputError(f"{name} is packed with {packing}. Unpack it first.")
        yield stream


def _start(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    start = stream.read(512)
    stream.seek(0)
    return start


def _open(stream: IO[bytes], name: object, member: zipfile.ZipInfo) -> IO[bytes]:
    # zipfile unpacks the other methods with no bound on memory.
    if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is encrypted, or zipped in an unusual way. Unpack it first.")
    try:
        return zipfile.ZipFile(stream).open(member)
    except _ZIP_DAMAGE as error:
        raise damaged(name, "zip", error) from None


def damaged(name: object, packing: str, error: object) -> InputError:
    return InputError(f"{name} is a damaged {packing} file ({error}). Copy it again.")


def _guarded(
    stream: IO[bytes], name: object, packing: str, check: Callable[[int], None]
) -> IO[bytes]:
    """The same stream, but it explains damage and stops at the limit on size."""

    class Guarded(io.RawIOBase):
        def readable(self) -> bool:
            return True

        def seekable(self) -> bool:
            return True

        def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
            while whence == io.SEEK_END and self.read(1 << 20):
                pass
            return stream.seek(offset, whence)

        def readinto(self, buffer: Any) -> int:
            try:
                data = stream.read(len(buffer))
            except _DAMAGE as error:
                raise damaged(name, packing, error) from None
            check(stream.tell())
            buffer[: len(data)] = data
            return len(data)

    return cast(IO[bytes], io.BufferedReader(Guarded()))
