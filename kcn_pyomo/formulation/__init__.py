"""Loads as linear functions of terms: on fixed paths, and with a choice of route.

Start with `interface.py`, which has all that a method may ask, and then `forest.py`.
"""
