"""Methods measured against the certified optimum, over instances and seeds.

Start with `bench.py`. It sets each run (`trials.py`) beside the optimum, in `results.py`'s tables.
"""
