"""The instance and its records, checked and held as arrays. Start with `instance.py`."""
