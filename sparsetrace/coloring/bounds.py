"""Lower bounds by counting: the products must hold as many independent numbers as there are unknowns.

The same holds of any part of the matrix, as the rest might be zero.
"""

import numpy as np

from sparsetrace.coloring.graph import Graph


def symmetric(graph: Graph, diagonal: np.ndarray, acyclic: bool) -> int:
    """A bound for the graph of a Hessian's off-diagonal entries, given the mask of its diagonal ones."""
    size = np.count_nonzero(diagonal | (graph.degrees > 0))
    bound = _fewest_products(np.array([size]), np.array([graph.nnz // 2 + np.count_nonzero(diagonal)]))
    if bound < 3 and not acyclic:
        # Vertices with a diagonal entry all need a color, and two colors suffice only if they form stars.
        among = graph.keeping(diagonal[graph.owners] & diagonal[graph.indices])
        inner = among.degrees > 1
        if (inner[among.owners] & inner[among.indices]).any():
            return 3
    return bound


def symmetric_cores(graph: Graph, diagonal: np.ndarray, order: np.ndarray) -> int:
    """The best bound over the leading parts of an order. Those of the smallest-last order are the densest."""
    places = np.empty_like(order)
    places[order] = np.arange(graph.size)
    joined_at = np.maximum(np.repeat(places, graph.degrees), places[graph.indices])
    unknowns = np.cumsum(np.bincount(joined_at, minlength=graph.size) // 2 + diagonal[order])
    return _fewest_products(np.arange(1, graph.size + 1), unknowns)


def two_sided(rows: Graph, columns: Graph, reverse_cost: float) -> float:
    """The least ``p + reverse_cost * q`` for p forward and q reverse products.

    They hold at most ``m*p + n*q - p*q`` independent numbers, as both sides determine ``W.T @ J @ S``.
    """
    m, n = np.count_nonzero(rows.degrees), np.count_nonzero(columns.degrees)
    if not rows.nnz:
        return 0
    q = np.arange(1, min(m, rows.nnz // n + 2))
    p = np.maximum(-((q * n - rows.nnz) // (m - q)), 1)
    one_sided = min(rows.degrees.max(), reverse_cost * columns.degrees.max())
    return float((p + reverse_cost * q).min(initial=float(one_sided)))


def _fewest_products(sizes: np.ndarray, unknowns: np.ndarray) -> int:
    """p products of a symmetric n x n matrix hold at most ``n*p - p*(p - 1)/2`` independent numbers."""
    sizes, unknowns = sizes.astype(np.int64), unknowns.astype(np.int64)
    middle = 2 * sizes + 1
    guess = np.ceil((middle - np.sqrt(middle**2 - 8 * unknowns)) / 2 - 1e-3).astype(np.int64)
    return int((guess + (sizes * guess - guess * (guess - 1) // 2 < unknowns)).max(initial=0))
