"""Plain loops that Numba compiles, but only once they repay loading it.

A loop gives the same result to the last bit whether it is compiled or not.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

from kcn_pyomo.budget import CLOCK
from kcn_pyomo.settings import SETTINGS

Loop = TypeVar("Loop", bound=Callable[..., Any])

_COMPILED: dict[object, Callable[..., Any]] = {}
_SECONDS = defaultdict[object, float](float)  # that Python has spent on each loop


def kernel(*helpers: Callable[..., Any]) -> Callable[[Loop], Loop]:
    """Compile a loop, with the `helpers` that it calls, once Python has spent long enough on it,
    or its first argument is long.

    Numba keeps the code on disk until the loop's file changes, so helpers must be in that file.
    """

    def decorate(loop: Loop) -> Loop:
        @wraps(loop)
        def run(*arguments: Any) -> Any:
            if loop not in _COMPILED:
                seconds, length = SETTINGS.compiled_from
                if _SECONDS[loop] < seconds and len(arguments[0]) < length:
                    started, result = time.monotonic(), loop(*arguments)
                    _SECONDS[loop] += time.monotonic() - started
                    return result
                with CLOCK.stopped():
                    _COMPILED[loop] = _COMPILED.get(loop) or _compiled(loop, helpers, arguments)
            return _COMPILED[loop](*arguments)

        return cast(Loop, run)

    return decorate


def _compiled(loop: Loop, helpers: Iterable[Callable[..., Any]], arguments: Iterable[Any]) -> Loop:
    import numba

    for helper in helpers:
        numba.extending.register_jitable(helper)
    compiled = numba.njit(nogil=True, error_model="numpy")(loop)
    with suppress(RuntimeError):  # there may be no folder in which it can keep the code
        compiled.enable_caching()
    compiled.compile(tuple(map(numba.typeof, arguments)))
    return cast(Loop, compiled)
