"""The one place that talks to HiGHS or another solver.

`columns.py` turns Pyomo expressions into a `Program` of arrays, `scaling.py` rewrites that so that
a solver reads it as meant, and a session solves it. `highs.py` alone needs only arrays.
"""
