"""`solve`, and the methods. Start with `core/search.py`, and then `drivers/solving.py`."""
