"""Instances made from a seed: the paper's recipe, the built-in names, and families that are hard.

Start with `built_in.py`, which hands a name to `recipe.py`. `families.py` has the hard suite.
"""
