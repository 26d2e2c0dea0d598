"""The orders in which a greedy coloring can visit the vertices.

The degree-based ones are those of Gebremedhin, Manne and Pothen, "What color is your Jacobian?" (2005).
"""

from functools import cached_property
from typing import Any

import numpy as np

from sparsetrace.coloring import _orders
from sparsetrace.coloring.graph import Graph

BY_DEGREE = ("largest_first", "smallest_last", "incidence_degree", "dynamic_largest_first", "saturation")
NAMED = ("natural", "random", *BY_DEGREE)


class Neighborhoods:
    """Orders by the neighbors that `graph` lists or, with `onward`, by those two steps away.

    A dense line of `onward` would make every order quadratic. Its members all conflict, so they simply come first,
    and the line is left out of the degrees.
    """

    def __init__(self, graph: Graph, onward: Graph | None = None) -> None:
        self._urgent = None
        if onward is not None and (dense := onward.dense_lines()).any():
            in_dense = dense[graph.indices]
            self._urgent = np.bincount(graph.owners[in_dense], minlength=graph.size)
            graph = graph.keeping(~in_dense)
        self._graphs = (graph, onward)

    @cached_property
    def _degrees(self) -> np.ndarray:
        return _orders.degrees(*self._graphs)

    def order(self, name: str) -> np.ndarray:
        order = ties = descending(self._degrees)
        if name == "smallest_last":
            order = _orders.by_dynamic_key(*self._graphs, self._degrees, ties, largest=False, change=-1)[::-1].copy()
        elif name == "dynamic_largest_first":
            order = _orders.by_dynamic_key(*self._graphs, self._degrees, ties, largest=True, change=-1)
        elif name == "incidence_degree":
            order = _orders.by_dynamic_key(*self._graphs, np.zeros_like(ties), ties, largest=True, change=1)
        elif name == "saturation":
            order = _orders.by_saturation(*self._graphs, ties)
        return order if self._urgent is None else order[descending(self._urgent[order])]


def descending(keys: np.ndarray) -> np.ndarray:
    """The stable order of falling integer keys."""
    ranks = keys.max(initial=0) - keys
    narrow = ranks.max(initial=0) < 2**16  # NumPy sorts these by radix
    return np.argsort(ranks.astype(np.uint16) if narrow else ranks, kind="stable").astype(np.int32)


def shuffled(size: int, seed: int) -> np.ndarray:
    """A random order. NumPy keeps a bit generator's raw stream the same across releases, unlike its shuffles."""
    return np.argsort(np.random.PCG64(seed).random_raw(size), kind="stable").astype(np.int32)


def as_permutation(order: Any, sizes: dict[str, int]) -> np.ndarray:
    """Check that `order` is a permutation of one of the things counted in `sizes`."""
    array = np.asarray(order)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"order must be a name or a 1-D array of integers, not {array.dtype} of shape {array.shape}")
    if len(array) not in sizes.values():
        wanted = " or ".join(f"the {size} {things}" for things, size in sizes.items())
        raise ValueError(f"order must be a permutation of {wanted}, but its length is {len(array)}")
    missing = np.setdiff1d(np.arange(len(array)), array)
    if len(missing):
        raise ValueError(f"order must be a permutation of 0 to {len(array) - 1}, but {missing[0]} is missing")
    return array.astype(np.int32)
