"""What a load costs: a convex, non-decreasing curve for each link.

Start with `link_costs.py` for the interface, and `named.py` for the built-in costs.
"""
