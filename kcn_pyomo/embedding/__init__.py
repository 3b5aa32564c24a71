"""Solving, explaining and exporting a user's Pyomo model that has our blocks in it.

Start with `model_solving.py`. `branch_and_cut.py` searches, and `incumbent.py` judges each point.
"""
