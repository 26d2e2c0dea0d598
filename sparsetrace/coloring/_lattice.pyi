import numpy as np

from .graph import Graph

def pair_kinds(rows: Graph, code: np.ndarray, most_shapes: int, budget: int) -> np.ndarray | None: ...
def find_multipliers(
    steps: np.ndarray, level_start: np.ndarray, modulus: int, budget: int
) -> tuple[np.ndarray | None, int]: ...
