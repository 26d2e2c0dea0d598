"""Sparsity patterns, colorings and exact sparse derivatives of unmodified NumPy functions."""
