"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kcn_pyomo.errors import InputError, located
from kcn_pyomo.io.text.source import FilePath, utf8


def check_writable(path: FilePath) -> None:
    """Fail now, and not after long work, if the result could not be saved."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Name a file in it.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}. Create it.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: permission denied. Choose another place.")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A scratch file, with the same suffix, that takes the path's place if all goes well."""
    check_writable(path)
    given = Path(path)
    target = given.resolve()  # a symbolic link stays one
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{given.suffix}")
    try:
        if given.exists() and not given.is_file():  # a device or a pipe must not be replaced
            yield given
            return
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {given}: {error.strerror}. It is unchanged.") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: FilePath, text: str) -> None:
    with located(f"Cannot write {path}"):
        content = utf8(text)
    with replacing(path) as scratch:
        scratch.write_bytes(content)
