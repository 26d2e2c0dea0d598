import numpy as np

def moved(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each value times its factor, and ``1 - factor`` for a zero. The factors repeat."""

def gaps(
    traced: np.ndarray, plain: np.ndarray, absolute: float, relative: float, of_largest: float
) -> tuple[np.ndarray, bool]:
    """By how much each traced value misses a finite plain one, beyond these tolerances, and whether any does."""
