"""Readers of demand tables and request logs.

`formats` gives a file's records as text, `log_file.py` makes requests of them, and `log.py` streams
those of several files. `demand_file.py` sums them. Start with `log.py`.
"""
