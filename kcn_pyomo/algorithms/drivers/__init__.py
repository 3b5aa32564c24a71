"""`solve`, `evaluate` and `stability`: which stages run, and when. Start with `solving.py`."""
