"""Plots, and the HTML page about a solution.

Start with `report.py`. `wording.py` puts figures in words, for the terminal too.
"""
