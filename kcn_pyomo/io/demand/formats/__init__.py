"""The formats that demand comes in. Each gives its records as columns of text.

Start with `records.py`.
"""
