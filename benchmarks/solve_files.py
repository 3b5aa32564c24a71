"""Read, solve and write each file, and print the figures as JSON. It runs on any release.

python benchmarks/solve_files.py METHOD GAP SECONDS FILE...
"""

import json
import math
import os
import sys
import time
from pathlib import Path

import kcn_pyomo as kcn
from kcn_pyomo import read_instance, solve, write_solution
from kcn_pyomo.generators.families import backbone

method, gap, limit, *files = sys.argv[1:]
chosen = getattr(kcn, method)(gap=float(gap))
# Code is loaded on first use, which a solve keeps off its clock, and so do we.
solve(kcn.load_instance("er"), chosen)
solve(
    backbone("topozoo/Abilene", 30, 2, size_sigma=1.5).with_alternatives(paths=2),
    kcn.Relax(gap=0.02),
)
seconds, costs, gaps = [], [], []
for file in map(Path, files):
    started = time.perf_counter()
    solution = solve(read_instance(file), chosen, time_limit=float(limit))
    if solution.placement is not None:
        write_solution(solution, file.with_stem(f"solution-{os.getpid()}"))
    seconds.append(time.perf_counter() - started)
    costs.append(solution.cost)
    gaps.append(math.inf if solution.gap is None else solution.gap)
# Unlike ru_maxrss, this does not start at the peak of the process that started ours.
status = Path("/proc/self/status").read_text()
gigabytes = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
print(json.dumps([costs, max(gaps), seconds, gigabytes]))
