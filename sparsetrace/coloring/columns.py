"""Column coloring: no two columns of one color share a row. Row coloring is the same on the transpose.

This is partial distance-2 coloring of the bipartite graph, as in Gebremedhin, Manne and Pothen, "What color is your
Jacobian?" (2005). The graph of conflicts, A'A, is never formed.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsetrace.coloring import _eviction, _greedy, exact, lattice, orders
from sparsetrace.coloring.graph import Graph, count_colors, renumbered
from sparsetrace.coloring.search import Problem, evictions


class ColumnProblem(Problem):
    def __init__(self, rows: Graph, columns: Graph | None = None) -> None:
        super().__init__(rows.transposed() if columns is None else columns)
        self.rows = rows
        self.lower_bound = int(rows.degrees.max(initial=0))

    def greedy(self, order: np.ndarray) -> np.ndarray:
        colors = _greedy.distance_two(self.graph, self.rows, order)
        # For as long as each column takes a new color, it conflicts with all before it: they form a clique.
        first = colors[order[: 2 * count_colors(colors)]]
        first = first[first >= 0]
        clique = np.logical_and.accumulate(first == np.arange(len(first))).sum()
        self.lower_bound = max(self.lower_bound, int(clique))
        return colors

    def degree_order(self, name: str) -> np.ndarray:
        return self._neighborhoods.order(name)

    def quick_tries(self) -> Iterator[np.ndarray]:
        colors = None
        for colors in self.lattice_tries():
            yield colors
        if colors is None:
            conflicts = self.graph.matrix() @ self.rows.degrees.astype(np.int64)
            yield self.greedy(orders.descending(conflicts))
            colors = self.colors
        # The last lattice is the one to improve: any colors that it has in excess lie on a thin seam.
        yield from self._evictions(colors, self.quick_budget)

    def thorough_tries(self, seed: int) -> Iterator[np.ndarray]:
        yield from self.recolorings(self.colors, self.rounds(60), seed)
        yield from self._evictions(self.colors, self.thorough_budget)

    def exact_tries(self, deadline: float) -> Iterator[np.ndarray]:
        colors, bound = exact.color_columns(self.rows, int(self.cost), deadline)
        self.lower_bound = max(self.lower_bound, exact.whole(bound))
        if colors is not None:
            yield renumbered(colors)

    def lattice_tries(self) -> Iterator[np.ndarray]:
        """Lattice colorings are only wishes: the kernel checks each column, and recolors those that conflict."""
        for wishes in lattice.propose(self.rows, self.graph, int(self.cost)):
            # The kernel grants wishes below 64. Taken class by class, the others get no higher a color than theirs.
            order = orders.descending(-wishes) if count_colors(wishes) > 64 else self.order("natural")
            yield renumbered(_greedy.distance_two(self.graph, self.rows, order, wishes))

    @cached_property
    def _neighborhoods(self) -> orders.Neighborhoods:
        return orders.Neighborhoods(self.graph, self.rows)

    def _evictions(self, colors: np.ndarray, budget: int) -> Iterator[np.ndarray]:
        return evictions(_eviction.ColumnSearch, self.graph, colors, self.lower_bound, budget)
