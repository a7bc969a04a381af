"""Delimited text, workbooks and NumPy archives."""
