"""The errors that callers may catch, and the wording that they share."""

import difflib
import importlib
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from numbers import Integral, Real
from types import ModuleType
from unicodedata import normalize


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the cause and the fix."""


class SolverError(RuntimeError):
    """A solver failed, or gave an answer that did not survive our checks."""


class InputWarning(UserWarning):
    """Input was read under an assumption, or a part of it was passed over."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Start the message of any InputError with the place, such as a file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    # A hint must not take longer than the work that failed.
    candidates = {_composed(other).casefold(): other for other in islice(known, 20_000)}
    nearest = difflib.get_close_matches(_composed(name).casefold(), candidates, n=1)
    if not nearest:
        return ""
    meant = candidates[nearest[0]]
    if str(meant) != str(name) and _composed(meant) == _composed(name):
        return f" Did you mean {meant!a}? It looks the same, but this one is {name!a}."
    return f" Did you mean {meant!r}?"


def _composed(name: object) -> str:
    return normalize("NFC", str(name))


def some_of(names: list[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    known = list(choices)
    if value not in known:
        raise InputError(
            f"Unknown {what} {value!r}.{did_you_mean(value, known)} "
            f"Choose one of: {', '.join(known)}."
        )


def check_count(what: str, value: object, least: int = 0, most: int = 10**18) -> None:
    """Refuse anything but a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more; got {value!r}.")
    if int(value) > most:
        raise InputError(f"{what} must be at most {most:,}; got {value!r}.")


def check_number(what: str, value: object, *, zero: bool = False, below: float = math.inf) -> None:
    """Refuse anything but a finite number above 0 (or at 0, if `zero`) and under `below`."""
    if isinstance(value, (float, int, Real)) and not isinstance(value, bool):  # Real alone is slow
        number = math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value)
        if (number > 0 or (zero and number == 0)) and number < below:
            return
    lower = "0 or more" if zero else "above 0"
    upper = "" if below == math.inf else f" and below {below:g}"
    raise InputError(f"{what} must be a finite number, {lower}{upper}; got {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. "
            f'In the kcn_pyomo checkout, run: pip install ".[{extra}]"'
        ) from error
