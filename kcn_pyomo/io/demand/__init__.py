"""Readers of demand tables and request logs. Start with `log.py`, which streams several files.

`tables.py` and `server_logs.py` give a file's records as text, and `log_file.py` makes requests.
"""
