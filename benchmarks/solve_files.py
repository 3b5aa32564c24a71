"""Read, solve and write each file, and print the figures as JSON. It runs on any release.

python benchmarks/solve_files.py METHOD GAP SECONDS FILE...
"""

import json
import math
import sys
import time
from pathlib import Path

import kcn_pyomo as kcn

# Version 0.1.0 loads all its code on import, and we load ours on first use. Neither is timed.
from kcn_pyomo import read_instance, solve, write_solution

method, gap, limit, *files = sys.argv[1:]
chosen = getattr(kcn, method)(gap=float(gap))
if len(files) > 1:  # small instances, where the first would be timed with the imports
    solve(kcn.load_instance("er"), chosen)
seconds, costs, gaps = [], [], []
for file in map(Path, files):
    started = time.perf_counter()
    solution = solve(read_instance(file), chosen, time_limit=float(limit))
    if solution.placement is not None:
        write_solution(solution, file.with_stem("solution"))
    seconds.append(time.perf_counter() - started)
    costs.append(solution.cost)
    gaps.append(math.inf if solution.gap is None else solution.gap)
# Unlike ru_maxrss, this does not start at the peak of the process that started ours.
status = Path("/proc/self/status").read_text()
gigabytes = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
print(json.dumps([costs, max(gaps), seconds, gigabytes]))
