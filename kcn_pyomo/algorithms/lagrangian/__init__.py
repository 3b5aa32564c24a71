"""The Lagrangian bound, and the primal-dual method (PDHG) that finds its multipliers.

Start with `bound.py`.
"""
