"""Plain loops that Numba compiles, but only for arrays that repay loading it.

A loop gives the same result to the last bit whether it is compiled or not.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

from kcn_pyomo.budget import CLOCK

Loop = TypeVar("Loop", bound=Callable[..., Any])


def kernel(length: int, *helpers: Callable[..., Any]) -> Callable[[Loop], Loop]:
    """Compile a loop, with the `helpers` that it calls, once its first argument has this `length`.

    Numba keeps the code on disk until the loop's file changes, so helpers must be in that file.
    """

    def decorate(loop: Loop) -> Loop:
        compiled: list[Loop] = []

        @wraps(loop)
        def run(*arguments: Any) -> Any:
            if not compiled and len(arguments[0]) >= length:
                with CLOCK.stopped():
                    compiled[:] = compiled or [_compiled(loop, helpers, arguments)]
            return (compiled[0] if compiled else loop)(*arguments)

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
