"""Runs unmodified NumPy code on traced values, and lowers what it does to the primitives of an engine."""
