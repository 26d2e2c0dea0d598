"""Colorings of a symmetric pattern, where an entry can be read from either of its two places.

Neighbors differ in color. In a *star* coloring no path of four vertices has just two colors, so each entry stands alone
in some sum. In an *acyclic* coloring no cycle has, so the entries follow by substitution. See Gebremedhin, Tarafdar,
Manne and Pothen (2007).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import _eviction, _greedy, _recovery, bounds, exact, orders
from sparsetrace.coloring.columns import ColumnProblem
from sparsetrace.coloring.graph import Graph, count_colors, renumbered
from sparsetrace.coloring.search import Problem, Strategy, evictions


class SymmetricProblem(Problem):
    """Star or acyclic coloring.

    A *hub*, a vertex with a dense row, makes a greedy pass slow and, in an unlucky order, gives each of its neighbors a
    color of its own. So hubs get colors that no other vertex may use, shared only by hubs with no common neighbor.
    """

    def __init__(self, rows: Graph, acyclic: bool) -> None:
        graph, self.diagonal = rows.split_diagonal()
        super().__init__(graph)
        self.acyclic = acyclic
        self.lower_bound = bounds.symmetric(self.graph, self.diagonal, acyclic)
        self._rows = rows
        self._kernel = _greedy.acyclic if acyclic else _greedy.star
        self._hubs = self.graph.dense_lines()
        self._ordinary = (rows.degrees > 0) & ~self._hubs
        self._core = self.graph
        if self._hubs.any():
            self._core = self.graph.keeping(~(self._hubs[self.graph.owners] | self._hubs[self.graph.indices]))

    def greedy(self, order: np.ndarray) -> np.ndarray:
        return self._with_hubs(self._core_colors(order))

    def degree_order(self, name: str) -> np.ndarray:
        return self._neighborhoods.order(name)

    def quick_tries(self) -> Iterator[np.ndarray]:
        for name in ("smallest_last", "largest_first"):
            order = self.order(name)
            if name == "smallest_last":
                self.raise_bound(bounds.symmetric_cores(self.graph, self.diagonal, order))
            yield self.greedy(order)
            if self._core is not self.graph:  # hubs may do better in the crowd; the limit keeps a failure cheap
                order = order[self._rows.degrees[order] > 0]
                if (colors := self._kernel(self.graph, order, count_colors(self.colors) + 1)) is not None:
                    yield self.pruned(colors)
        yield from self.stencil_tries()

    def stencil_tries(self) -> Iterator[np.ndarray]:
        columns = self._distance_two()
        columns.cost = 2 * self.cost  # a lattice that starts out worse can still end up better
        yield from map(self._from_distance_two, columns.lattice_tries())

    def thorough_tries(self, seed: int) -> Iterator[np.ndarray]:
        columns = self._distance_two()
        yield self._from_distance_two(columns.solve(Strategy("best" if columns.lower_bound < self.cost else "auto")))
        if self.acyclic:
            yield self.pruned(SymmetricProblem(self._rows, acyclic=False).solve(Strategy("auto")))
        starts = [self.order(name) for name in ("natural", *orders.BY_DEGREE)]
        starts += [columns.order(name) for name in orders.BY_DEGREE]
        results = [self.greedy(order) for order in starts]
        yield from results
        ranking = sorted(range(len(starts)), key=lambda k: self.cost_of(results[k]))
        for k in ranking[:3]:
            yield from self._promotions(starts[k], self.rounds(100 if self.acyclic else 20))
        yield from self.recolorings(self.colors, self.rounds(30), seed)
        if not self.acyclic:
            colors = renumbered(np.where(self._hubs, -1, self.colors))
            if (colors[self._ordinary] < 0).any():  # the search knows nothing of dropped colors
                colors = self._core_colors(starts[ranking[0]])
            fewest = self.lower_bound - np.count_nonzero(self._hubs)
            found = evictions(_eviction.StarSearch, self._core, colors, max(int(fewest), 1), self.thorough_budget)
            yield from map(self._with_hubs, found)

    def exact_tries(self, deadline: float) -> Iterator[np.ndarray]:
        everything = [(np.ones(self.graph.size, bool), 1.0)]
        colors, bound = exact.color_graph(self.graph, self.diagonal, self.acyclic, everything, self.cost, deadline)
        self.raise_bound(exact.whole(bound))
        if colors is not None:
            yield self.pruned(colors)

    def raise_bound(self, bound: int) -> None:
        self.lower_bound = max(self.lower_bound, bound)

    def prices(self, colors: np.ndarray) -> np.ndarray:
        """What the product of each color costs."""
        return np.ones(count_colors(colors))

    def pruned(self, colors: np.ndarray) -> np.ndarray:
        """Drop the colors whose products no entry needs, as in Montoison, Dalle and Gebremedhin (2025)."""
        if self.diagonal.all():
            return renumbered(colors)
        needed = np.zeros(count_colors(colors) + 1, bool)  # the last place takes the -1 of uncolored vertices
        needed[colors[self.diagonal]] = True
        if not needed[:-1].all():
            labels = _recovery.label_sums(self.graph, colors)
            alone = (labels >= 0) & (np.bincount(labels + 1)[labels + 1] == 1)
            # Entry (i, j) can do without the color of i only if it stands alone in row i.
            own, other = colors[self.graph.owners], colors[self.graph.indices]
            needed[own[~alone]] = True
            either = ~(needed[own] | needed[other]) & (own >= 0) & (other >= 0)
            needed[:-1] |= _cover(own[either], other[either], self.prices(colors))
        return renumbered(np.where(needed[colors], colors, -1))

    def _core_colors(self, order: np.ndarray) -> np.ndarray:
        order = order if self._ordinary.all() else order[self._ordinary[order]]
        colors = self._kernel(self._core, order, self.graph.size)
        assert colors is not None  # one color for each vertex always does
        return colors

    def _with_hubs(self, colors: np.ndarray) -> np.ndarray:
        if self._core is not self.graph:
            colors[self._hubs] = self._hub_colors + count_colors(colors)
        return self.pruned(colors)

    def _promotions(self, order: np.ndarray, rounds: int) -> Iterator[np.ndarray]:
        """Color again and again, each time with the vertices that forced the last colors moved to the front."""
        for _ in range(rounds):
            colors = self.greedy(order)
            yield colors
            sizes = np.bincount(colors[self._ordinary] + 1, minlength=2)[1:]
            late = colors[order] >= min(np.flatnonzero(sizes).max(initial=0), count_colors(self.colors) - 1)
            order = np.concatenate([order[late], order[~late]])

    def _distance_two(self) -> ColumnProblem:
        """Without hubs, the stricter problem in which vertices with a common neighbor differ too."""
        rows = self._rows if self.diagonal.all() else _with_diagonal(self.graph)
        if self._core is self.graph:
            return ColumnProblem(rows, rows)
        return ColumnProblem(rows.keeping(~self._hubs[rows.owners]))

    def _from_distance_two(self, colors: np.ndarray) -> np.ndarray:
        """Taken class by class, a distance-2 coloring leads to one with no more colors, and often fewer."""
        return self.greedy(orders.descending(-colors))

    @cached_property
    def _neighborhoods(self) -> orders.Neighborhoods:
        return orders.Neighborhoods(self.graph)

    @cached_property
    def _hub_colors(self) -> np.ndarray:
        columns = Graph.of(_with_diagonal(self.graph).matrix()[np.flatnonzero(self._hubs)])
        return ColumnProblem(columns.transposed(), columns).solve(Strategy("natural"))


def _with_diagonal(graph: Graph) -> Graph:
    return Graph.of(graph.matrix() + sp.eye_array(graph.size, dtype=bool, format="csr"))


def _cover(first: np.ndarray, second: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """A cheap set of colors with one of each pair in it. The pairs come in both directions."""
    kept = np.zeros(len(prices), bool)
    if len(first):
        pairs = Graph.of(sp.csr_array((np.ones(len(first), bool), (first, second)), shape=(len(prices),) * 2))
        for color in np.argsort(pairs.degrees / prices, kind="stable"):
            if not kept[color]:
                kept[pairs.line(color)] = True
    return kept
