"""The one evaluator, and what it says of a placement. Start with `evaluator.py`."""
