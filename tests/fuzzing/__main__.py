"""Compare `solve_model` and `solve` with exhaustive search, and shrink what fails.

python -m tests.fuzzing FIRST_SEED END_SEED [FOLDER]

The first failures of each kind are shrunk, and printed or saved in the folder as scripts. A gap
that is left open, and a model refused for its range of numbers, are listed but do not fail the run.
"""

import logging
import resource
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import kcn_pyomo as kcn
from tests.fuzzing.checking import Wrong, check
from tests.fuzzing.drawing import draw

MOST_BYTES = 3 << 30
MOST_SECONDS = 90  # for one case, whose solves have time limits of 20 s
SHRINKING_SECONDS = 20
SHRUNK_OF_A_KIND = 2


def fault(case):
    """The kind of what goes wrong, and its details; or nothing."""
    signal.alarm(MOST_SECONDS)
    try:
        check(case)
    except Wrong as wrong:
        return wrong.args[0], wrong.args[1:]
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} in {Path(place.filename).stem}.{place.name}", str(error)
    finally:
        signal.alarm(0)
    return None, None


def shrink(case, fails, seconds=SHRINKING_SECONDS):
    """A case that still fails, and does not after any one further step, if there is time."""
    deadline, at, since_gain = time.process_time() + seconds, 0, 0
    steps = list(case.simpler())
    while since_gain < len(steps) and time.process_time() < deadline:
        other = steps[at % len(steps)]
        if _is_valid(other) and fails(other):
            case, steps, since_gain = other, list(other.simpler()), 0
        else:
            at, since_gain = at % len(steps) + 1, since_gain + 1
    return case


def _is_valid(case):
    try:
        with warnings.catch_warnings(action="error"):
            return bool(case.instance().links and case.items)
    except (kcn.InputError, kcn.InputWarning):
        return False


def _too_slow(*_):
    raise TimeoutError(f"no answer in {MOST_SECONDS} s")


def main(first, end, folder=None):
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGALRM, _too_slow)
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)  # it logs each error that it raises
    seeds, kinds, seconds = range(int(first), int(end)), Counter(), 0.0
    for seed in seeds:
        began = time.process_time()
        kind, details = fault(case := draw(seed))
        seconds += time.process_time() - began
        kinds[kind or "right"] += 1
        if kind:
            print(f"seed {seed}: {kind}: {details}", flush=True)
        if kind and kinds[kind] <= SHRUNK_OF_A_KIND:
            small = shrink(case, lambda other, kind=kind: fault(other)[0] == kind)
            script = f"# {kind}: {fault(small)[1]!r}\n{small.script()}"
            Path(folder, f"seed_{seed}.py").write_text(script) if folder else print(script)
        if kinds.total() % 1000 == 0 or seed == seeds[-1]:
            print(f"{dict(kinds)}, {seconds / kinds.total() * 1000:.0f} ms a case", flush=True)
    return any(not kind.endswith(("right", "left open", "refused")) for kind in kinds)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
