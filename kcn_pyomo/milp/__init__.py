"""Outer approximation of a Pyomo model with our blocks in it, for `exact` and `solve_model`.

Start with `model.py`. `survey.py` finds the blocks, and `cutting_planes.py` prices their loads.
"""
