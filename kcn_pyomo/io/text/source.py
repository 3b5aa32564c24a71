"""A user's file as text: unpacked, measured and decoded in one place.

gzip, zstd, xz, bzip2 and zip are told apart by their first bytes.
"""

import bz2
import codecs
import copy
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numpy as np

from kcn_pyomo.errors import InputError, some_of, warn

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FilePath = str | os.PathLike[str]
Result = TypeVar("Result")
Block = tuple[int, bytes]
"""The number of a line, and the text from its start to the end of some later line."""

MOST_BYTES = 1 << 30
MOST_NESTING = 100
_MOST_LINE_LENGTH = 1 << 20
_MOST_EXPANSION = 500  # real logs shrink about twenty times
_ANY_EXPANSION_BYTES = 1 << 27
_FIRST_CHUNK = 1 << 16  # small, so that a look at the start of a file is cheap
_CHUNK = 1 << 22  # larger ones save little time, and take more memory
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PACKED_SUFFIX = re.compile(r"\.(gz|zst|zstd|xz|bz2|zip)$", re.IGNORECASE)

_PACKINGS = {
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


class Source:
    """A file that may be packed and in any usual encoding. It can be read more than once."""

    def __init__(
        self,
        path: FilePath,
        encoding: str | None = None,
        most_bytes: int = MOST_BYTES,
        *,
        several: bool = False,
    ) -> None:
        """With `several`, it may be a zip archive of many files: read each of its `parts()`."""
        self.path, self._given_encoding, self.most_bytes = Path(path), encoding, most_bytes
        self._piped: bytes | None = None
        self._label = str(self.path)
        with self._stored() as stream:
            if not self.path.is_file():  # a pipe can be read only once
                self._piped = stream.read(MOST_BYTES + 1)
                self.most_bytes = min(most_bytes, MOST_BYTES)
        with self._stored() as stream:
            self._stored_size = stream.seek(0, io.SEEK_END)
            self.check_size(self._stored_size)
            self._members = _zip_members(stream, self)
        self.check_size(sum(member.file_size for member in self._members))
        if len(self._members) > 1 and not several:
            names = some_of([member.filename for member in self._members])
            raise InputError(f"{self} holds several files: {names}. Unpack it, and give one.")

    def __str__(self) -> str:
        return self._label

    def parts(self) -> list["Source"]:
        parts = [copy.copy(self) for _ in self._members] if len(self._members) > 1 else []
        for part, member in zip(parts, self._members, strict=False):
            vars(part).update(_members=[member], _label=f"{self}/{member.filename}")
        return parts or [self]

    @property
    def unpacked_path(self) -> Path:
        name = self._members[0].filename if self._members else self.path.name
        return self.path.parent / PACKED_SUFFIX.sub("", name)

    @property
    def suffix(self) -> str:
        return self.unpacked_path.suffix.lower()

    @cached_property
    def is_plain_file(self) -> bool:
        """Whether a library could read it by its path, as it is neither packed nor piped."""
        with self._stored() as stream:
            return self._piped is None and stream.read(len(self.head)) == self.head

    @cached_property
    def head(self) -> bytes:
        return next(self.chunks(4096))

    def check_size(self, size: int) -> None:
        """Refuse the file if it unpacks to `size` bytes and that is too many."""
        if size > self.most_bytes:
            raise InputError(
                f"{self} holds more than {self.most_bytes >> 20:,} MiB, the limit for this kind "
                "of file. Use a smaller part of it."
            )
        if size > max(_ANY_EXPANSION_BYTES, _MOST_EXPANSION * self._stored_size):
            raise InputError(
                f"{self} unpacks to over {_MOST_EXPANSION} times its size, which is the limit. "
                "If it is real data, unpack it first."
            )

    def chunks(self, first: int = 0, later: int = 0) -> Iterator[bytes]:
        """The content, unpacked, in pieces of these sizes. There is at least one."""
        member = self._members[0] if self._members else None
        with self._stored() as stored, unpacked(stored, self, member) as stream:
            yield stream.read(first or _FIRST_CHUNK)
            while chunk := stream.read(later or _CHUNK):
                self.check_size(stream.tell())
                yield chunk

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        """The content for a reader that seeks in it. A packed file is unpacked into memory."""
        with self._stored() if self.is_plain_file else io.BytesIO() as stream:
            for chunk in () if self.is_plain_file else self.chunks():
                if stream.tell() + stream.write(chunk) > MOST_BYTES:
                    raise InputError(f"{self} is too large to read packed or piped. Unpack it.")
            stream.seek(0)
            yield stream

    def text(self) -> str:
        with self.binary() as stream, io.TextIOWrapper(stream, self._encoding) as decoded:
            text = decoded.read().lstrip("\ufeff").rstrip("\x1a")
        if not text or text.isspace():
            raise InputError(f"{self} is empty. Check that it was saved or copied whole.")
        return text

    def glance(self) -> list[str]:
        """The first lines that are not blank, decoded well enough to tell the format."""
        text = next(self.chunks()).decode(marked_encoding(self.head) or "utf-8", "replace")
        return [line.strip() for line in re.split("[\r\n]", text) if line.strip()]

    def lines(self, block: bytes | None = None) -> Iterator[str]:
        """Those of the file, or of one of its blocks."""
        for text in (text for _, text in self.blocks()) if block is None else [block]:
            for line in io.StringIO(text.decode(), newline=""):
                self._check_line(len(line))
                yield line.lstrip("\ufeff\x1a")

    def blocks(self, *, lenient: bool = False, size: int = 0) -> Iterator[Block]:
        """Whole lines in UTF-8, about `size` bytes or else a few megabytes at a time.

        If `lenient`, a byte that fits no encoding is escaped, as web servers do it.
        """
        line, rest, decoder = 1, b"", None
        for chunk in self.chunks(later=size):
            # Settling the encoding takes a pass over the file, which plain ASCII is spared.
            if decoder or self._given_encoding or not chunk.isascii() or 0 in chunk:
                decoder = decoder or self._decoder(lenient)
                chunk = utf8(decoder.decode(chunk).replace("\n\ufeff", "\n"))
            end = (chunk.rfind(b"\n") + 1) or (chunk.rfind(b"\r", 0, -1) + 1)
            block = rest + memoryview(chunk)[:end] if end else b""
            rest = chunk[end:] if end else rest + chunk
            self._check_line(len(rest) // 4)  # a character has up to four bytes
            if block:
                yield line, block
                line += line_ends(block)
        if rest:
            yield line, rest

    def _decoder(self, lenient: bool) -> codecs.IncrementalDecoder:
        try:
            return codecs.getincrementaldecoder(self._encoding)()
        except InputError:
            if not lenient or self._given_encoding or marked_encoding(self.head):
                raise
            return codecs.getincrementaldecoder("utf-8")("backslashreplace")

    def _check_line(self, length: int) -> None:
        if length >= _MOST_LINE_LENGTH:
            raise InputError(
                f"{self} has a line of over {_MOST_LINE_LENGTH:,} characters, which is "
                "the limit. Check that it is a table with one record on each line."
            )

    @contextmanager
    def _stored(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as stream:
                yield stream
        except OSError as error:
            raise InputError(f"Cannot read {self}: {error.strerror}. Check the path.") from None

    @cached_property
    def _encoding(self) -> str:
        """One that the whole file decodes in."""
        encoding = marked_encoding(self.head) or self._given_encoding or "utf-8"
        if (failure := self._first_failure(encoding)) is None:
            return encoding
        line, sample = failure
        if encoding == "utf-8" and self._given_encoding is None:
            declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", self.head)
            if declared and self._first_failure(declared[1].decode()) is None:
                return declared[1].decode()
            # Western words have an odd accent. Runs of them are another script, or UTF-8.
            foreign = re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", sample)
            if not foreign and self._first_failure("cp1252") is None:
                warn(
                    f"{self}, line {line}: not UTF-8, so it was read as Windows-1252. If names "
                    "look wrong, save it as UTF-8, or for a table or topology use --encoding."
                )
                return "cp1252"
        raise InputError(
            f"{self}, line {line}: this is not {encoding} text. Save the file as UTF-8. For a "
            "table or a topology, you can instead name its code page, as in --encoding cp1251."
        )

    def _first_failure(self, encoding: str) -> tuple[int, bytes] | None:
        """The line of the first byte that does not decode, if any, and the bytes around it."""
        try:
            b"x".decode(encoding, "ignore")
        except (LookupError, UnicodeError):
            raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
        decoder, line, previous = codecs.getincrementaldecoder(encoding)(), 1, b""
        for chunk in chain(self.chunks(), [b""]):
            try:
                binary = 0 in chunk and encoding == "utf-8"
                text = "\0" if binary else decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                return line + chunk.count(b"\n", 0, getattr(error, "start", 0)), previous + chunk
            if "\0" in text:
                raise InputError(f"{self} is not a text file. Export it as CSV or JSON.")
            line, previous = line + text.count("\n"), chunk
        return None


def ahead(work: Callable[[Any], Result], parts: Iterable[Any], threads: int) -> Iterator[Result]:
    """The results in order. So many later parts are worked on while one is used."""
    with ThreadPoolExecutor(threads) as pool:
        started = (pool.submit(work, part) for part in parts)
        coming = deque(islice(started, threads))
        while coming:
            coming.extend(islice(started, 1))
            yield coming.popleft().result()


def line_ends(text: bytes) -> int:
    lone_returns = text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0
    # NumPy counts five times as quickly as bytes.count.
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))) + lone_returns


def utf8(text: str) -> bytes:
    """Python's text, and JSON's, may hold half of a UTF-16 pair, which no file can."""
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        near = text[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"{near!a} has a lone surrogate, which is no text. Remove it.") from None


def too_deep(place: object) -> InputError:
    return InputError(f"{place} is nested over {MOST_NESTING} deep, the limit. Flatten it.")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4 and any(head):
        return "utf-16-le" if head[0] else "utf-16-be"
    return marked


def _zip_members(stream: IO[bytes], name: object) -> list[zipfile.ZipInfo]:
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
    return next((packing for packing, mark in _PACKINGS.items() if re.match(mark, start)), "")


def damaged(name: object, packing: str, error: object) -> InputError:
    return InputError(f"{name} is a damaged {packing} file ({error}). Copy it again.")
