"""Proofs in exact arithmetic. `checker.py` stands alone, and `writer.py` makes its files."""
