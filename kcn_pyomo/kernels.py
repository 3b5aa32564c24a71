"""Plain loops that Numba compiles, but only once they repay it.

A loop gives the same result to the last bit whether it is compiled or not.
"""

import linecache
import time
import zlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from kcn_pyomo.budget import CLOCK
from kcn_pyomo.settings import SETTINGS

Loop = TypeVar("Loop", bound=Callable[..., Any])

_COMPILED: dict[object, Callable[..., Any]] = {}
_SECONDS = defaultdict[object, float](float)  # that Python has spent on each loop


def kernel(*helpers: Callable[..., Any]) -> Callable[[Loop], Loop]:
    """Compile a loop, with the `helpers` that it calls, once Python has spent long enough on it, or
    would on its first argument. Numba keeps the code on disk, and loading that pays much sooner."""

    def decorate(loop: Loop) -> Loop:
        @wraps(loop)
        def run(*arguments: Any) -> Any:
            if loop not in _COMPILED:
                seconds = _SECONDS[loop] + SETTINGS.interpreting * len(arguments[0])
                if _COMPILED or seconds + sum([*_SECONDS.values()]) >= SETTINGS.loading:
                    with CLOCK.stopped():
                        compiler, stored = _compiler(loop, helpers)
                        if stored or seconds >= SETTINGS.compiling_a_loop * (1 + len(helpers)):
                            _COMPILED[loop] = _compiled(compiler, stored, arguments)
            if loop in _COMPILED:
                return _COMPILED[loop](*arguments)
            started, result = time.monotonic(), loop(*arguments)
            _SECONDS[loop] += time.monotonic() - started
            return result

        return cast(Loop, run)

    return decorate


@cache
def _compiler(loop: Any, helpers: tuple[Any, ...]) -> tuple[Any, list[Path]]:
    import numba

    for helper in helpers:
        numba.extending.register_jitable(helper)
    if helpers:  # Numba would not notice that one in another file has changed
        sources = [linecache.getlines(helper.__code__.co_filename) for helper in helpers]
        loop.__qualname__ += f"_{zlib.crc32(repr(sources).encode()):x}"
    compiler, stored = numba.njit(nogil=True, error_model="numpy")(loop), []
    with suppress(RuntimeError):  # there may be no folder in which it can keep the code
        compiler.enable_caching()
        stored = list(Path(str(compiler.stats.cache_path)).glob(f"*.{loop.__qualname__}-*.nbi"))
    return compiler, stored


def _compiled(compiler: Any, stored: list[Path], arguments: tuple[Any, ...]) -> Any:
    types = tuple(map(compiler.typeof_pyval, arguments))
    try:
        compiler.compile(types)
    except Exception:  # what is stored may be damaged, or name a class of another version
        for index in stored:
            index.unlink(missing_ok=True)
        compiler.compile(types)
    return compiler
