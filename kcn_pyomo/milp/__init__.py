"""A Pyomo model with our blocks in it as a MILP, for `exact` and `solve_model` alike.

`model.py` finds the blocks and makes arrays of them, `cuts.py` separates their costs, and
`outer_approximation.py` solves and cuts in turn.
"""
